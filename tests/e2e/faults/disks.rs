//! A disk that is full, read-only or failing.

use std::process::Command;

use tfa_tests::{Host, PATIENCE, Status, run, wait_until};
use tfad_api::client::{Client, Endpoints};
use tfad_api::login::Claims;
use tfad_api::{limits, paths};

use super::{SECRET, passes, request};

const TMPFS: &str = "mount -t tmpfs -o size=16M state /var/lib/tfad";
/// The loop device is released when the host ends.
const EXT4: &str = "
    mknod /dev/loop-control c 10 237
    for number in {0..63}; do mknod /dev/loop$number b 7 $number; done
    truncate --size 32M /run/disk
    mkfs.ext4 -q -b 4096 /run/disk
    mount -o loop,errors=remount-ro /run/disk /var/lib/tfad";

/// With the longest names, all escaped, their events take more than the room that is kept free.
const LOGINS: usize = 480;

fn host_on(disk: &str) -> Host {
    let host = Host::builder()
        .prepare(disk)
        .prepare("chown tfad: /var/lib/tfad; chmod 700 /var/lib/tfad")
        .build();
    host.start_tfad();
    host
}

fn login(host: &Host, answer: &str) -> Status {
    host.pam("alice").answers(&[answer]).status
}

/// Gives alice a counter-based token, and returns its codes.
fn token(host: &Host, count: usize) -> Vec<String> {
    let uri = format!("otpauth://hotp/alice?secret={SECRET}&counter=0");
    host.sh(&format!("echo '{uri}' | tfactl import uri -")).ok();
    let mut oathtool = Command::new("oathtool");
    oathtool.args(["--base32", SECRET, &format!("--window={}", count - 1)]);
    let codes = run(oathtool, "").ok().stdout;
    codes.lines().map(Into::into).collect()
}

/// Fills the disk as root, and goes on to take each block that is freed.
fn start_hog(host: &Host) {
    let hog = "while :; do cat /dev/zero >>/var/lib/tfad/hog 2>/run/full; sleep 0.02; done";
    host.start_service("hog", &format!("sh -c '{hog}'"));
    wait_until("the disk is full", || host.sh("test -s /run/full").status == 0);
}

fn logins_go_on_when_full(disk: &str) {
    let host = Host::builder().prepare(disk).build();
    // As root, since this process does not know the host's user `tfad` and would not believe it.
    let start_tfad = || {
        host.start_service("tfad", "tfad");
        wait_until("tfad is ready", || host.sh("tfactl status").status == 0);
    };
    start_tfad();
    let codes = token(&host, LOGINS);
    start_hog(&host);

    let long = "\x01".repeat(limits::NAME);
    let wordy = Claims {
        ruser: long.clone(),
        rhost: long.clone(),
        tty: long.clone(),
        ..request("alice", &long)
    };
    let socket = Endpoints::new(Some(host.outside(paths::SOCKET)), None);
    for (codes, signal) in codes.chunks(LOGINS / 4).zip(["TERM", "KILL"].iter().cycle()) {
        let (last, bulk) = codes.split_last().unwrap();
        let mut client = Client::connect(&socket, PATIENCE).unwrap();
        for code in bulk {
            assert!(passes(&mut client, &wordy, code).unwrap());
        }
        assert_eq!(login(&host, last), Status::Success);
        host.stop_service("tfad", signal);
        start_tfad();
        assert_eq!(login(&host, last), Status::AuthErr);
    }

    let kept = host.sh("tfactl log | grep -c pass").ok().stdout;
    assert!(kept.trim().parse::<usize>().unwrap() < LOGINS - 100, "the reserve was not used up");
    host.sh("tfactl status").says("cannot grow");
    let phone = host.enroll("bob");
    assert_eq!(host.pam("bob").answers(&[&phone.code()]).status, Status::Success);

    host.stop_service("hog", "KILL");
    host.sh("rm /var/lib/tfad/hog").ok();
    let outcome = host.pam("bob").answers(&[&phone.next_code()]);
    assert_eq!(outcome.status, Status::Success);
    assert!(!host.sh("tfactl status").ok().stdout.contains("cannot grow"));
}

#[test]
#[ignore = "needs root"]
fn on_a_full_tmpfs_right_codes_pass_and_stay_spent_across_restarts() {
    logins_go_on_when_full(TMPFS);
}

#[test]
#[ignore = "needs root"]
fn on_a_full_ext4_right_codes_pass_and_stay_spent_across_restarts() {
    logins_go_on_when_full(EXT4);
}

#[test]
#[ignore = "needs root"]
fn on_a_full_disk_format_1_serves_logins_and_migrates_once_there_is_room() {
    let host = host_on(TMPFS);
    let codes = token(&host, 2);
    host.stop_service("tfad", "TERM");
    // As a daemon of format 1 leaves it, with the room for logins that it has reserved.
    let set_format = r"printf '\1' | dd of=/var/lib/tfad/registry.db bs=1 seek=63 conv=notrunc";
    host.sh(set_format).ok();
    start_hog(&host);
    host.start_tfad();
    assert_eq!(login(&host, &codes[0]), Status::Success);
    host.sh("tfactl status").ok().says("format 1").says("by itself");

    host.stop_service("hog", "KILL");
    host.sh("rm /var/lib/tfad/hog").ok();
    assert_eq!(login(&host, &codes[0]), Status::AuthErr);
    assert_eq!(login(&host, &codes[1]), Status::Success);
    host.sh("tfactl status").ok().says("format 2");
}

#[test]
#[ignore = "needs root"]
fn on_a_full_disk_the_override_can_be_placed_and_used() {
    let host = host_on(EXT4);
    start_hog(&host);
    host.sh("tfactl override alice").ok();
    assert_eq!(login(&host, "safe-mode"), Status::Success);
    assert_eq!(login(&host, "safe-mode"), Status::AuthErr);
}

/// A right code is refused with the cause, and the override works once from the run directory.
fn expect_only_the_override(host: &Host, code: &str, cause: &str) {
    assert_eq!(login(host, code), Status::AuthinfoUnavail);
    let line = host.expect_log("login unavailable");
    assert!(line.contains("registry.db") && line.contains("the disk"), "{line}");
    host.sh("tfactl status").exits(3).says(cause);

    let placed = host.sh("tfactl override alice").ok();
    placed.says("Placed /run/tfad/backup/skip_tfa_for_alice");
    assert_eq!(login(host, "safe-mode"), Status::Success);
    assert_eq!(login(host, "safe-mode"), Status::AuthinfoUnavail);
}

#[test]
#[ignore = "needs root"]
fn a_read_only_disk_leaves_only_the_override_until_it_is_writable_again() {
    let host = host_on(TMPFS);
    let code = host.enroll("alice").next_code();
    host.stop_service("tfad", "TERM");
    host.sh("mount -o remount,ro /var/lib/tfad").ok();
    host.start_tfad();
    expect_only_the_override(&host, &code, "Read-only file system");

    host.sh("mount -o remount,rw /var/lib/tfad").ok();
    assert_eq!(login(&host, &code), Status::Success);
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_fails_under_the_running_daemon_leaves_only_the_override() {
    let host = host_on(EXT4);
    let phone = host.enroll("alice");
    let (spent, fresh) = (phone.code(), phone.next_code());
    assert_eq!(login(&host, &spent), Status::Success);
    // What ext4 does by itself when it meets an error.
    host.sh("mount -o remount,abort /var/lib/tfad");
    expect_only_the_override(&host, &fresh, "registry.db");

    host.stop_service("tfad", "TERM");
    host.sh("umount /var/lib/tfad; mount -o loop /run/disk /var/lib/tfad").ok();
    host.start_tfad();
    assert_eq!(login(&host, &spent), Status::AuthErr);
    assert_eq!(login(&host, &phone.recovery_codes[0]), Status::Success);
}
