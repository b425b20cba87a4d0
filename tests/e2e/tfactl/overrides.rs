use tfa_tests::{Host, Status, unix_time};

const ON_DISK: &str = "/var/lib/tfad/backup/skip_tfa_for_alice";
const IN_MEMORY: &str = "/run/tfad/backup/skip_tfa_for_alice";

fn safe_mode(host: &Host) -> Status {
    host.pam("alice").answers_and_setcred(&["safe-mode"]).status
}

#[test]
#[ignore = "needs root"]
fn an_override_is_placed_without_the_daemon_and_passes_once() {
    let host = Host::builder().build();
    host.sh("tfactl check").ok().says("the defaults apply");
    host.sh_as("alice", "tfactl override alice").exits(3).says("only root");
    for name in ["nobody-here", "../key", "''"] {
        host.sh(&format!("tfactl override {name}")).exits(3).says("no Unix account");
    }

    let before = unix_time();
    let placed =
        host.sh("umask 077; SUDO_USER=bob tfactl override alice --expires 2h --json").ok().json();
    assert_eq!((&placed["user"], &placed["file"]), (&"alice".into(), &ON_DISK.into()));
    assert!(placed["expires"].is_string());
    assert_eq!(
        host.sh(&format!("stat -c '%U %a' {ON_DISK} /var/lib/tfad/backup")).stdout,
        "root 644\ntfad 700\n"
    );
    let expires: i64 = host
        .read(ON_DISK)
        .lines()
        .find_map(|line| line.strip_prefix("expires="))
        .unwrap()
        .parse()
        .unwrap();
    assert!((before..=unix_time()).contains(&(expires - 7200)));
    let logged = host.expect_log("override user=\"alice\" actor=\"bob as root\"");
    assert!(logged.starts_with("<84>"), "not authpriv.warning: {logged}");

    host.start_tfad();
    assert_eq!(safe_mode(&host), Status::Success);
    assert_eq!(safe_mode(&host), Status::AuthErr);
}

#[test]
#[ignore = "needs root"]
fn a_revoked_override_is_not_put_back_by_a_login_that_had_claimed_it() {
    let host = Host::builder().build();
    host.start_tfad();
    host.sh("tfactl override alice").ok();
    let mut login = host.pam("alice").service("sshd").begin();
    assert_eq!(login.answers(&["safe-mode"]).status, Status::Success);
    host.sh(&format!("touch {IN_MEMORY}")).ok();

    for revoked in [true, false] {
        let json = host.sh("tfactl override alice --revoke --json").ok().json();
        assert_eq!(json, serde_json::json!({ "user": "alice", "revoked": revoked }));
    }
    host.restart_tfad();
    assert_eq!(host.sh("find /var/lib/tfad/backup /run/tfad/backup -type f").ok().stdout, "");
    assert_eq!(safe_mode(&host), Status::AuthErr);
}

#[test]
#[ignore = "needs root"]
fn on_a_full_or_read_only_disk_the_override_goes_to_the_run_directory() {
    let host = Host::builder().build();
    host.sh("mount -t tmpfs -o size=64k,mode=700,uid=$(id -u tfad) disk /var/lib/tfad").ok();
    for spoil in ["cat /dev/zero >/var/lib/tfad/fill || true", "mount -o remount,ro /var/lib/tfad"]
    {
        host.sh(spoil).ok();
        host.sh("tfactl override alice").ok().says(&format!("Placed {IN_MEMORY}"));
        assert_eq!(host.sh("ls -A /var/lib/tfad/backup").ok().stdout, "");
        host.start_tfad();
        assert_eq!(safe_mode(&host), Status::Success);
        host.stop_service("tfad", "TERM");
    }
}

#[test]
#[ignore = "needs root"]
fn another_state_directory_leaves_the_hosts_run_directory_alone() {
    let host = Host::builder().build();
    host.start_tfad();
    host.sh(&format!("mkdir /root/state; touch {IN_MEMORY}")).ok();
    let other = "tfactl override alice --state-dir /root/state";
    host.sh(&format!("{other}; {other} --revoke")).ok();
    assert!(host.exists(IN_MEMORY));

    host.sh(&format!("rm {IN_MEMORY}; mount --bind -o ro /root/state /root/state")).ok();
    host.sh(other).exits(3).says("--run-dir");
    assert!(!host.exists(IN_MEMORY));
    host.sh(&format!("{other} --run-dir /run/tfad")).ok();
    assert!(host.exists(IN_MEMORY));
}
