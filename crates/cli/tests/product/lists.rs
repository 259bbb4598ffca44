//! The one list of sites that every sum covers: how a campaign proposes it, and a site keeps it.

use std::fs;
use std::ops::Range;

use keyfold_sdk::{Identity, KeyFile, Membership, Pins, Policy, Void};

use crate::harness::{Count, Deployment, Finished, Log, Running, keyfold, study, while_running};

on_both! {
    listed_members_are_the_list_and_a_question_waits_for_all_of_them,
    the_first_roster_stays_the_list_and_no_other_is_answered,
    a_lost_list_is_refused_even_after_a_rotation_until_its_operator_sets_one,
    a_pin_file_is_the_list_and_must_stay_so,
}

fn pins(campaign: &Running, sites: Range<usize>) -> Pins {
    Pins::from_iter(sites.map(|it| (campaign.tenant.keys(it).identity(), format!("site-{it}"))))
}

fn list_of(campaign: &Running, site: usize) -> Option<Vec<Identity>> {
    campaign.tenant.keys(site).list().unwrap().map(|list| list.identities().collect())
}

/// Asks one question of these sites, which pin `pinned` if there are any, and then leave.
async fn count(
    campaign: &Running,
    sites: Range<usize>,
    pinned: Option<&Pins>,
    answerer: &Count,
) -> Result<i128, Void> {
    let (done, log) = (tokio::sync::watch::Sender::new(false), Log::default());
    let policy = pinned.map_or(Policy::default(), |it| Policy::default().pin(it.identities()));
    let site = |site| {
        let stop = async { _ = done.subscribe().wait_for(|&done| done).await };
        campaign.site(site, &log).policy(policy.clone()).answer_until(answerer.of(site), stop)
    };
    let analyst = async {
        campaign.await_online(sites.len() as u32).await;
        let total = campaign.count().await;
        done.send_replace(true);
        total
    };
    let (left, total) =
        tokio::join!(futures_util::future::try_join_all(sites.clone().map(site)), analyst);
    left.unwrap();
    total
}

async fn listed_members_are_the_list_and_a_question_waits_for_all_of_them(deployment: &Deployment) {
    let mut spec = study("study");
    spec.membership = Membership::Listed;
    let (campaign, log) = (deployment.tenant("tenant").await.study(spec).await, Log::default());
    let members = pins(&campaign, 0..4);
    campaign.admin().admit_all(campaign.id, &members).await.unwrap();
    campaign.await_warning("This campaign's is its listed members").await;

    let site = |site| campaign.site(site, &log).answer(Count::default().of(site));
    let answered = while_running((0..3).map(site), async {
        campaign.await_online(3).await;
        let asked = campaign.ask(&Count::question()).await;
        campaign.await_warning("some of its sites have not enrolled").await;
        campaign.participant(3).peers().await.unwrap();
        campaign.await_warning("only 3 of its 4 sites are online").await;
        assert_eq!(list_of(&campaign, 0), None);
        while_running([site(3)], campaign.settled(asked)).await
    })
    .await;

    assert_eq!(answered.sums.unwrap()["n"].whole().unwrap(), [1111]);
    assert_eq!(list_of(&campaign, 0), Some(members.identities().collect()));
    assert_eq!(log.count(&format!("same fingerprint: {}", members.fingerprint())), 4);
}

async fn the_first_roster_stays_the_list_and_no_other_is_answered(deployment: &Deployment) {
    let (tenant, answerer) = (deployment.tenant("tenant").await, Count::default());
    let first = tenant.study(study("first")).await;
    first.await_warning("its first roster, which may be as few as 3 sites").await;
    assert_eq!(count(&first, 0..4, None, &answerer).await.unwrap(), 1111);
    // A site that comes later is in no sum.
    assert_eq!(count(&first, 0..5, None, &answerer).await.unwrap(), 1111);
    assert_eq!(list_of(&first, 4), None);

    // This total, taken from the first, would be the fourth site's answer.
    let (fewer, unasked) = (tenant.study(study("fewer")).await, Count::default());
    let refusals = count(&fewer, 0..3, None, &unasked).await.unwrap_err().detail;
    assert_eq!(refusals.matches("refuses: the round's sites are not this site's list").count(), 3);
    assert_eq!(unasked.calls(), 0);

    let same = tenant.study(study("same")).await;
    assert_eq!(count(&same, 0..4, None, &answerer).await.unwrap(), 1111);

    let clients = tenant.admin.clients().await.unwrap();
    let revoked = clients.iter().find(|it| it.name.as_deref() == Some("site-3")).unwrap();
    tenant.admin.revoke_client(revoked.id).await.unwrap();
    same.ask(&Count::question()).await;
    same.await_warning("one of its sites has been revoked").await;
}

async fn a_lost_list_is_refused_even_after_a_rotation_until_its_operator_sets_one(
    deployment: &Deployment,
) {
    let (tenant, answerer) = (deployment.tenant("tenant").await, Count::default());
    let campaign = tenant.study(study("study")).await;
    let key_list = |site: usize, flags: &[&str]| {
        let mut command = keyfold(deployment.folder());
        Finished::run(command.args(["key", "list"]).arg(tenant.key_path(site)).args(flags))
    };
    let before = pins(&campaign, 0..3);
    key_list(0, &[]).fails_with("no list yet");
    assert_eq!(count(&campaign, 0..3, None, &answerer).await.unwrap(), 111);
    let shown = key_list(0, &[]);
    assert_eq!(shown.text().parse::<Pins>().unwrap().fingerprint(), before.fingerprint());
    assert!(
        shown.stderr.contains(&format!("3 sites, and the fingerprint {}", before.fingerprint()))
    );

    fs::remove_file(tenant.key_path(0).with_added_extension("list")).unwrap();
    let refusal = count(&campaign, 0..3, None, &answerer).await.unwrap_err().detail;
    assert_eq!(refusal, "site-0 refuses: its list of sites is lost, or cannot be read or saved");

    // New keys do not make it a new site, and the others' lists still have its old identity.
    KeyFile::rotate(deployment.server(), tenant.key_path(0)).await.unwrap();
    key_list(0, &[]).fails_with("this site's list is lost");
    let unasked = Count::default();
    let refusals = count(&campaign, 0..3, None, &unasked).await.unwrap_err().detail;
    assert!(refusals.contains("site-0 refuses: its list of sites is lost"), "{refusals}");
    assert_eq!((refusals.matches("not this site's list").count(), unasked.calls()), (2, 0));

    let after = pins(&campaign, 0..3);
    fs::write(deployment.folder().join("all.txt"), after.to_string()).unwrap();
    fs::write(deployment.folder().join("others.txt"), pins(&campaign, 1..3).to_string()).unwrap();
    for (site, file) in [(0, "others.txt"), (1, "all.txt"), (2, "all.txt")] {
        let set = key_list(site, &["--set", file, "--json"]);
        assert_eq!(set.json()["fingerprint"], after.fingerprint().to_string());
        assert!(set.stderr.contains("expose each site that joined or left"), "{set:?}");
    }
    assert_eq!(count(&campaign, 0..3, None, &answerer).await.unwrap(), 111);
}

async fn a_pin_file_is_the_list_and_must_stay_so(deployment: &Deployment) {
    let (tenant, unasked) = (deployment.tenant("tenant").await, Count::default());
    let (three, four) = (tenant.study(study("three")).await, tenant.study(study("four")).await);
    let (few, all) = (pins(&three, 0..3), pins(&three, 0..4));

    // The first list that a site meets is not taken, unless it is the pin file.
    let refusals = count(&three, 0..3, Some(&all), &unasked).await.unwrap_err().detail;
    assert_eq!(refusals.matches("not this site's list").count(), 3, "{refusals}");
    assert_eq!(list_of(&three, 0), None);
    assert_eq!(count(&four, 0..4, Some(&all), &Count::default()).await.unwrap(), 1111);

    // With another pin file, neither that file's list nor the saved one is answered.
    let refusals = count(&three, 0..3, Some(&few), &unasked).await.unwrap_err().detail;
    assert_eq!(refusals.matches("not this site's list").count(), 3, "{refusals}");
    let refusals = count(&four, 0..4, Some(&pins(&four, 0..5)), &unasked).await.unwrap_err().detail;
    assert_eq!(refusals.matches("not this site's list").count(), 4, "{refusals}");
    assert_eq!((unasked.calls(), list_of(&three, 0)), (0, Some(all.identities().collect())));
}
