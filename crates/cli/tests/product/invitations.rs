//! Invitations that admit to one campaign alone.

use keyfold_sdk::{Code, Invite, Membership, Secret};
use reqwest::Method;
use serde_json::json;

use crate::harness::{Deployment, Reply, Running, Shift, flat, spec};

on_both! { an_invitation_for_one_campaign_opens_no_other }

async fn an_invitation_for_one_campaign_opens_no_other(deployment: &Deployment) {
    let tenant = deployment.tenant("tenant").await;
    let start = async |name: &str, membership| {
        let mut spec = spec(3, 1);
        (spec.name, spec.membership) = (name.into(), membership);
        tenant.campaign(spec, &flat(&[0.0; 3])).await
    };
    let (a, b) = (start("a", Membership::Open).await, start("b", Membership::Open).await);
    let (c, listed) = (start("c", Membership::Open).await, start("l", Membership::Listed).await);
    let only = |name: &str, uses: u32| -> Secret {
        let line = format!("campaign invite {name} --uses {uses} --campaign-only");
        deployment.run(tenant.credential.expose(), &line).text().parse::<Invite>().unwrap().secret
    };
    let join = async |campaign: &Running, index, secret: &Secret| {
        let joined = campaign.uninvited(index).invitation(secret.clone()).peers().await;
        joined.map(|peers| peers.identities().count()).map_err(|error| error.code().unwrap())
    };

    let for_a = only("a", 3);
    let client = |campaign: &Running, index| {
        campaign.uninvited(index).invitation(for_a.clone()).run(Shift::of(index))
    };
    futures_util::future::try_join_all((0..3).map(|index| client(&a, index))).await.unwrap();
    assert!(client(&b, 0).await.unwrap_err().to_string().contains("invited to"));
    assert_eq!(join(&listed, 0, &for_a).await, Err(Code::NotFound));
    assert!(b.admin().members(b.id).await.unwrap().is_empty());

    // Another invitation adds its campaign, for one use however often the client starts.
    let for_b = only("b", 1);
    let check = async |campaign: &Running| {
        let path = format!("/v1/campaigns/{}/site-check", campaign.id);
        Reply::to(deployment.http().request(Method::GET, &path).bearer_auth(for_b.expose()))
            .await
            .status
    };
    assert_eq!((check(&b).await, check(&c).await), (200, 404));
    assert_eq!((join(&b, 0, &for_b).await, join(&b, 0, &for_b).await), (Ok(1), Ok(1)));
    assert_eq!(join(&b, 1, &for_b).await, Err(Code::InvalidInvitation));
    assert_eq!(join(&c, 0, &for_b).await, Err(Code::NotFound));
    assert_eq!(join(&c, 1, &tenant.invitation).await, Ok(1));
    let invitations = tenant.admin.invitations().await.unwrap();
    let shown = Vec::from_iter(invitations.iter().map(|it| (it.campaign, it.used)));
    assert_eq!(shown, [(None, 1), (Some(a.id), 3), (Some(b.id), 1)]);

    tenant.admin.delete_campaign(a.id).await.unwrap();
    assert_eq!(join(&c, 2, &for_a).await, Err(Code::NotFound));
    let stranger = deployment.tenant("other").await.http().await;
    let foreign = stranger.post("/v1/invitations", json!({ "campaign": b.id })).await;
    foreign.is_problem(404, "not_found", "campaign");
}
