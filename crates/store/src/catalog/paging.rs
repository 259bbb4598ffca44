//! Keyset pagination: a page starts after the last row's key, so new rows do not shift the pages.

use keyfold_api::{CampaignId, Page, Paging, Problem, TenantId};
use sqlx::AssertSqlSafe;
use sqlx::any::AnyRow;
use uuid::Uuid;

use super::{Catalog, Columns, Query};
use crate::Result;

/// The owner whose rows a list is limited to.
pub(super) enum Scope {
    All,
    Tenant(TenantId),
    Campaign(CampaignId),
}

impl Catalog {
    /// A page of the rows of `table` that are in `scope`, in order of creation.
    pub(super) async fn page_by_age<T>(
        &self,
        table: &'static str,
        scope: Scope,
        paging: &Paging,
        read: fn(&AnyRow) -> Result<T>,
    ) -> Result<Page<T>> {
        let parse = |cursor: &str| {
            let (time, id) = cursor.split_once('_')?;
            Some((time.parse::<i64>().ok()?, id.parse::<Uuid>().ok()?.to_string()))
        };
        let Direction { first, beyond, order } = direction(paging);
        let (time, id) = start(paging, parse)?.unwrap_or((first, String::new()));
        let limit = paging.checked_limit()?;
        let (within, owner) = match scope {
            Scope::All => ("", None),
            Scope::Tenant(tenant) => ("tenant = $4 AND", Some(tenant.0)),
            Scope::Campaign(campaign) => ("campaign = $4 AND", Some(campaign.0)),
        };
        let sql = format!(
            "SELECT * FROM {table}
             WHERE {within} (created_at, id) {beyond} ($1, $2)
             ORDER BY created_at {order}, id {order} LIMIT $3"
        );
        let mut query =
            sqlx::query(AssertSqlSafe(sql)).bind(time).bind(id).bind(i64::from(limit) + 1);
        if let Some(owner) = owner {
            query = query.bind(owner.to_string());
        }
        let cursor =
            |row: &AnyRow| Ok(format!("{}_{}", row.number::<i64>("created_at")?, row.text("id")?));
        self.page(query, limit, read, cursor).await
    }

    /// A page of the rows of `select`, in order of the integer column `key`.
    ///
    /// `select` must end in a `WHERE` clause, with `owner` as its `$1`.
    pub(super) async fn page_by_number<T>(
        &self,
        select: &str,
        key: &'static str,
        owner: Uuid,
        paging: &Paging,
        read: fn(&AnyRow) -> Result<T>,
    ) -> Result<Page<T>> {
        let Direction { first, beyond, order } = direction(paging);
        let after = start(paging, |cursor| cursor.parse::<i64>().ok())?.unwrap_or(first);
        let limit = paging.checked_limit()?;
        let sql = format!("{select} AND {key} {beyond} $2 ORDER BY {key} {order} LIMIT $3");
        let query = sqlx::query(AssertSqlSafe(sql)).bind(owner.to_string()).bind(after);
        let query = query.bind(i64::from(limit) + 1);
        self.page(query, limit, read, |row| Ok(row.number::<i64>(key)?.to_string())).await
    }

    /// Runs `query`, which must ask for `limit + 1` rows. The extra row shows that there is a next
    /// page.
    async fn page<T>(
        &self,
        query: Query<'_>,
        limit: u32,
        read: fn(&AnyRow) -> Result<T>,
        cursor: impl Fn(&AnyRow) -> Result<String>,
    ) -> Result<Page<T>> {
        let mut rows = query.fetch_all(&self.pool.for_reading()).await?;
        let more = rows.len() > limit as usize;
        rows.truncate(limit as usize);
        let next = rows.last().filter(|_| more).map(cursor).transpose()?;
        Ok(Page { items: rows.iter().map(read).collect::<Result<_>>()?, next })
    }
}

/// The same query for a page of at most `most` rows, for a table whose rows can be large.
pub(super) fn at_most(most: u32, paging: &Paging) -> Result<Paging> {
    Ok(Paging { limit: Some(paging.checked_limit()?.min(most)), ..paging.clone() })
}

/// The parts of a paging query that depend on whether it lists the oldest or the newest first.
struct Direction {
    /// A key that comes before every row's.
    first: i64,
    /// The SQL comparison that finds the rows after a key.
    beyond: &'static str,
    /// The SQL sort order.
    order: &'static str,
}

fn direction(paging: &Paging) -> Direction {
    match paging.newest_first {
        true => Direction { first: i64::MAX, beyond: "<", order: "DESC" },
        false => Direction { first: i64::MIN, beyond: ">", order: "ASC" },
    }
}

/// Parses the cursor after which the page starts, if the caller gave one.
fn start<T>(paging: &Paging, parse: impl Fn(&str) -> Option<T>) -> Result<Option<T>, Problem> {
    let invalid = || Problem::invalid("after", "must be the `next` of an earlier page");
    paging.after.as_deref().map(|cursor| parse(cursor).ok_or_else(invalid)).transpose()
}
