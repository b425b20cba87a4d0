//! The page and the login at different daemons.

use tfa_tests::{Postgres, Status};

use super::visitor::Passkey;
use super::{GONE, Site, WEB, answer};

#[test]
fn each_step_may_reach_another_host_of_a_fleet_and_each_host_keeps_its_own_root() {
    let database = Postgres::start();
    let one = Site::beside(database.first_host(WEB));
    let other = Site::beside(database.host_joining(&one.rig, WEB));
    for user in ["alice", "root"] {
        let (link, passkey) = (one.invite(&[user]), Passkey::new());
        let page = one.visitor.get(&link);
        let fields = [
            ("do", "passkey"),
            ("state", &page.state()),
            ("credential", &passkey.create(&page.options())),
        ];
        other.visitor.post(&link, &fields).says("is added");

        let (login, link) = one.begin(user);
        other.visitor.get(&link).approve(&passkey, "").says("Approved");
        one.visitor.get(&link).says(GONE);
        assert_eq!(answer(login, "").status, Status::Success);

        let (login, link) = one.begin(user);
        other.visitor.get(&link).deny().says("Denied");
        assert!(answer(login, "").told("denied"));
    }
    assert!(other.rig.account("root").devices.is_empty());
    assert_eq!(
        database.sql("SELECT count(*) FROM tfa_record WHERE name LIKE 'approval:%'").trim(),
        "0"
    );
}

#[test]
fn a_fleet_of_format_1_is_offered_only_an_app_until_it_is_migrated() {
    let database = Postgres::start();
    let site = Site::beside(database.first_host(WEB));
    database.sql("UPDATE tfa_registry SET format = 1");
    let link = site.invite(&["alice"]);
    assert!(!site.visitor.get(&link).says("Use an authenticator app").body.contains("passkey"));
    site.rig.enroll("bob");
    site.rig.tfactl(&["invite", "bob", "--passkey"]).exits(3).says("tfactl migrate");
    site.rig.tfactl(&["migrate"]).ok();
    site.visitor.get(&link).add(&Passkey::new()).says("is added");
}
