//! A factor that is lost after `protect` is noticed, by the units and by `tfactl recheck`.

use serde_json::json;
use tfa_tests::{Host, Run};

use super::machine::Machine;
use crate::promises::stored;

#[test]
#[ignore = "needs root"]
fn the_units_report_a_lost_factor_in_the_journal_the_status_and_the_metrics() {
    let machine = Machine::boot();
    machine.sh("dpkg --install /root/tfa.deb; cp /etc/pam.d/sshd /root/sshd.stock");
    machine.until("grep -x '{}' /run/tfa-recheck/losses.json");
    machine
        .sh("systemctl show --value -p NextElapseUSecMonotonic tfa-recheck.timer | grep '^[0-9]'");
    // From here on, only the path unit starts a check.
    machine.sh("systemctl stop tfa-recheck.timer");
    machine.enroll("alice");
    let reported = |detail: &str| {
        let line = format!("factor-lost service=\"sshd\" detail=\"{detail}");
        machine.until(&format!("journalctl -t tfactl -p crit | grep -F '{line}'"));
        machine.until("systemctl is-failed tfa-recheck.service");
        machine.sh("tfactl status").says(&format!("sshd is no longer protected: {detail}"));
        machine.sh("tfactl metrics").says("tfa_factor_lost{service=\"sshd\"} 1\n");
    };
    let cleared = || {
        machine.until("grep -x '{\"sshd\":\\[\\]}' /run/tfa-recheck/losses.json");
        machine.until("systemctl is-active tfa-recheck.service | grep -x inactive");
        machine.sh("tfactl metrics").says("tfa_factor_lost{service=\"sshd\"} 0\n");
    };
    machine.protect_sshd();
    cleared();

    // As dpkg puts the maintainer's version in place.
    machine.sh("cp /root/sshd.stock /etc/pam.d/sshd.dpkg-new; mv /etc/pam.d/sshd{.dpkg-new,}");
    reported("its stack has lost the module");
    let as_alice = "setpriv --reuid alice --regid alice --clear-groups tfactl status --json";
    assert_eq!(machine.attempt(as_alice).json()["lost_services"], json!(["sshd"]));
    machine.protect_sshd();
    cleared();

    machine.sh("echo 'UsePAM no' >/etc/ssh/sshd_config.d/00-a.conf");
    reported("UsePAM is off");
}

#[track_caller]
fn lost(host: &Host, services: &[&str]) -> Run {
    let found = host.sh("tfactl recheck --json").exits(i32::from(!services.is_empty()));
    assert_eq!(found.json()["lost_services"], json!(services), "{found}");
    assert_eq!(host.sh("tfactl status --json").ok().json()["lost_services"], json!(services));
    found
}

#[test]
#[ignore = "needs root"]
fn a_service_is_watched_from_protect_until_unprotect() {
    let host = Host::builder().start();
    host.enroll("alice");
    let replace = "printf '@include common-auth\\n@include common-account\\n' >/etc/pam.d/app";
    host.sh(replace).ok();
    host.sh("tfactl protect app --dry-run").ok();
    host.sh("tfactl protect app --trial 1s").exits(3);
    lost(&host, &[]).says("\"services\":{}");

    host.terminal("root", "tfactl protect app").send_line("yes").finish().ok();
    host.sh(replace).ok();
    lost(&host, &["app"]).says("has lost the module");
    host.expect_log("factor-lost service=\"app\"");
    // An undone trial leaves the service as lost as it was.
    host.sh("tfactl protect app --trial 1s").exits(3);
    lost(&host, &["app"]);

    host.sh("tfactl protect app --yes").ok();
    lost(&host, &[]);
    host.sh("sed -i '1i auth sufficient pam_unix.so' /etc/pam.d/app").ok();
    lost(&host, &["app"]).says("without the second factor");
    host.sh("echo 'auth include nowhere' >/etc/pam.d/app").ok();
    lost(&host, &["app"]).says("cannot be checked");
    host.sh("rm /etc/pam.d/app").ok();
    lost(&host, &["app"]).says("file is gone");

    host.sh("tfactl unprotect app").ok();
    lost(&host, &[]).says("\"services\":{}");
    assert!(!host.exists("/var/lib/tfactl"));
}

#[test]
#[ignore = "needs root"]
fn what_the_first_release_protected_is_watched_once_it_has_been_seen() {
    let host = Host::builder().start();
    host.write("/etc/pam.d/example", stored::read("pam-protected"));
    lost(&host, &[]);
    host.write("/etc/pam.d/example", stored::read("pam-original"));
    lost(&host, &["example"]);
    host.sh("tfactl unprotect --all").ok();
    lost(&host, &[]);
}

#[test]
#[ignore = "needs root"]
fn a_key_alone_is_a_loss_only_after_with_key() {
    let host = Host::builder().start();
    host.enroll("alice");
    host.sh("tfactl protect sshd --yes").ok();
    let allow_key_alone = "echo 'AuthenticationMethods any' >/etc/ssh/sshd_config.d/00-a.conf";
    host.sh(allow_key_alone).ok();
    lost(&host, &[]);

    host.sh_as(
        "alice",
        "ssh-keygen -q -t ed25519 -N '' -f ~/.ssh/key; cp ~/.ssh/key.pub ~/.ssh/authorized_keys",
    )
    .ok();
    host.sh("rm /etc/ssh/sshd_config.d/00-a.conf; tfactl protect sshd --with-key --yes").ok();
    lost(&host, &[]);
    host.sh(allow_key_alone).ok();
    lost(&host, &["sshd"]).says("an SSH key is not asked for a code");
}
