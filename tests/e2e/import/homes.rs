//! Files at paths that users control.

use tfa_tests::{Host, Status};

use super::{BASE32, CODES, HEX};

/// Bash: `file PATH OWNER` writes a good file there.
fn with_files(script: &str) -> String {
    format!(
        "file() {{ printf '{BASE32}\\n\" HOTP_COUNTER 1\\n' | install -D -m 400 -o $2 /dev/stdin $1; }}
         G=.google_authenticator
         {script}"
    )
}

#[test]
#[ignore = "needs root"]
fn a_home_is_read_with_its_users_rights_and_left_as_it_was() {
    let users = ["linker", "piper", "hard", "sloppy", "shut", "dotfiles", "huge"];
    let host = users.iter().fold(Host::builder(), |host, user| host.user(user)).start();
    host.sh(&with_files(
        "cd /home
         file alice/$G alice
         file /srv/readable bob; chmod 644 /srv/readable; ln -s /srv/readable linker/$G
         mkfifo piper/$G; chown piper piper/$G
         file hard/copy root; chmod 644 hard/copy; ln hard/copy hard/$G
         file sloppy/$G sloppy; chmod 666 sloppy/$G
         file /srv/shut/$G shut; chmod 700 /srv/shut; ln -s /srv/shut/$G shut/$G
         file dotfiles/git/otp dotfiles; ln -s git/otp dotfiles/$G
         file huge/$G huge; truncate -s 1G huge/$G
         useradd --no-create-home --home-dir /home/alice lodger",
    ))
    .ok();
    let state = || host.sh("stat -c '%n %s %y %z' /home/*/.google*").ok().stdout;
    let before = state();

    let report = host.sh("tfactl import google").exits(3).says("2 added").says("6 failed");
    for (user, cause) in [
        ("linker", "belongs to bob"),
        ("piper", "not a regular file"),
        ("hard", "belongs to root"),
        ("sloppy", "others may write"),
        ("shut", "Permission denied"),
        ("huge", "larger than 64 KiB"),
    ] {
        let about = |line: &&str| line.contains(&format!("failed {user}:"));
        let line = report.stdout.lines().find(about).unwrap_or_default();
        assert!(line.contains(cause), "{user}: {report}");
    }
    for user in ["linker", "piper", "shut"] {
        let by_name =
            format!("tfactl import google /home/{user}/.google_authenticator --user {user}");
        host.sh(&by_name).exits(3).says("cannot read");
    }
    assert_eq!(state(), before);
    assert_eq!(host.pam("alice").answers(&[CODES[1]]).status, Status::Success);

    host.sh("tfactl import google /home/alice/.google_authenticator").ok().says("unchanged alice");
    host.sh("tfactl import google /srv/readable").exits(2).says("--user");
    host.sh_as("alice", "tfactl import google --user alice").exits(3);
}

#[test]
#[ignore = "needs root"]
fn a_path_with_a_placeholder_takes_no_file_that_speaks_for_another_account() {
    let host = Host::builder().start();
    host.sh(&with_files(&format!(
        "file /srv/otp/alice.key alice; file /srv/otp/bob.key root; file /srv/otp/root.key bob
         file /srv/vpn/carol/$G daemon; chown -R daemon /srv/vpn
         printf 'HOTP root - {HEX}\\nHOTP bob - {HEX}22\\n' >/home/bob/oath; chown bob /home/bob/oath"
    )))
    .ok();
    let report = host.sh("tfactl import google '/srv/otp/${USER}.key'").exits(3);
    report.says("added alice").says("added bob").says("failed root: it was not read");
    let report = host.sh("tfactl import google --virtual '/srv/vpn/{user}/.google_authenticator'");
    report.ok().says("added carol");
    host.sh("tfactl import oath '${HOME}/oath'").ok().says("added bob").says("1 added");
    host.sh("tfactl registered root").exits(1);
}

#[test]
#[ignore = "needs root"]
fn a_users_file_counts_for_that_user_alone_in_every_format() {
    let host = Host::builder().start();
    host.sh(&with_files(&format!(
        "cd /home/bob; file google bob
         printf 'HOTP root - {HEX}\\nHOTP bob - {HEX}22\\n' >oath
         echo 'otpauth://totp/root?secret={BASE32}' >uri
         echo '007,{HEX},hotp' >csv
         chown bob *; chmod 644 *; ln -s /home/bob/oath /srv/link"
    )))
    .ok();
    for words in [
        "oath /home/bob/oath",
        "oath /srv/link",
        "uri /home/bob/uri",
        "uri /home/bob/uri --user bob --virtual",
        "csv /home/bob/csv",
        "google /home/bob/google --user root",
    ] {
        let report = host.sh(&format!("tfactl import {words}")).exits(3);
        report.says("in the hands of bob").says("1 failed");
    }
    host.sh("tfactl registered root").exits(1);
    host.sh("tfactl registered bob").ok();
    host.sh("tfactl tokens").ok().says("no unassigned tokens");
}

#[test]
#[ignore = "needs root"]
fn a_named_file_is_no_link_to_anothers_no_pipe_and_not_open_to_others() {
    let host = Host::builder().start();
    host.sh(&with_files(&format!(
        "cd /home/bob; echo 'HOTP bob - {HEX}' >/root/oath; ln -s /root/oath link
         mkfifo pipe; chown bob pipe; file $G bob; chmod 666 $G
         install -m 664 /root/oath /srv/shared"
    )))
    .ok();
    for (words, cause) in [
        ("oath link", "Permission denied"),
        ("oath /srv/shared", "others may write"),
        ("csv pipe", "not a regular file"),
        ("google .google_authenticator", "others may write"),
    ] {
        let script = format!("cd /home/bob; timeout 20 tfactl import {words}");
        host.sh(&script).exits(3).says(cause);
    }
    host.sh("tfactl registered bob").exits(1);
    host.sh("tfactl import oath <(cat /root/oath)").ok();
}

#[test]
#[ignore = "needs root"]
fn an_admin_with_a_file_at_home_is_told_exactly_what_to_type() {
    let host = Host::builder().start();
    host.sh(&format!(
        "echo 'alice ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/alice
         echo '007,{HEX}' | install -m 600 -o alice /dev/stdin '/home/alice/my tokens.csv'"
    ))
    .ok();
    let advice = "sudo tfactl import csv - --type hotp <'/home/alice/my tokens.csv'";
    host.sh_as("alice", "sudo tfactl import csv /home/alice/my* --type hotp").exits(3).says(advice);
    host.sh_as("alice", advice).ok().says("1 added");
}
