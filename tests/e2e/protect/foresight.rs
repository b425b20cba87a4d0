//! What `protect` says will follow, and what `doctor` says of the result.

use tfa_tests::{Host, PASSWORD};

use super::{give_key, snapshot};

const MINE: &str = "/etc/ssh/sshd_config.d/50-mine.conf";

#[test]
#[ignore = "needs root"]
fn a_user_with_a_key_is_also_named_if_the_password_alone_will_do() {
    for (unenrolled, fate) in
        [("enroll", "anyone who has their password: bob"), ("allow", "for want of a device: bob")]
    {
        let config = format!("unenrolled = '{unenrolled}'");
        let host = Host::builder().config(&config).start();
        host.enroll("alice");
        give_key(&host, "bob");
        host.write(MINE, "PasswordAuthentication no\n");
        host.sh("tfactl protect sshd --yes").ok().says("with a code, or alone").says(fate);
        let report = host.sh("tfactl doctor").ok();
        report.says("with a key alone: bob").says(fate);
        if unenrolled == "allow" {
            let mut ssh = host.ssh("bob@localhost true");
            ssh.answer("Password: ", PASSWORD).finish().ok();
        }
    }
}

#[test]
#[ignore = "needs root"]
fn an_sshd_that_cannot_be_found_is_left_to_the_admin_to_reload() {
    let host = Host::builder().start();
    host.enroll("alice");
    let preview = host.sh("tfactl protect sshd --dry-run").ok().stdout;
    assert!(!preview.contains("reload"), "{preview}");
    host.write(MINE, "PidFile none\n");
    host.sh("tfactl protect sshd --yes")
        .ok()
        .says("Protected once sshd is reloaded or started: sshd");
    host.sh("tfactl unprotect sshd").ok().says("no running sshd was found");
    host.sh("echo no | tfactl protect sshd 2>&1 >/dev/null")
        .exits(3)
        .says("no running sshd was found");
}

#[test]
#[ignore = "needs root"]
fn an_sshd_that_runs_another_pam_service_is_refused_and_reported() {
    let host = Host::builder().start();
    host.enroll("alice");
    host.enroll("bob");
    // The setting is newer than Debian 12's sshd.
    host.stop_service("sshd", "TERM");
    host.sh("mv /usr/sbin/sshd /usr/sbin/sshd.real").ok();
    let wrapper = "#!/bin/sh\n/usr/sbin/sshd.real \"$@\" && echo pamservicename $(cat /run/name)\n";
    host.write("/usr/sbin/sshd", wrapper);
    host.sh("chmod +x /usr/sbin/sshd; echo remote >/run/name").ok();
    let before = snapshot(&host);
    host.sh("tfactl protect sshd --yes").exits(3).says("PAMServiceName remote");
    assert_eq!(snapshot(&host), before);

    host.sh("echo sshd >/run/name; tfactl protect sshd --yes; tfactl doctor").ok();
    host.sh("echo remote >/run/name; tfactl doctor").exits(1).says("PAMServiceName remote");
}

#[test]
#[ignore = "needs root"]
fn turning_pam_on_warns_that_the_keys_of_locked_accounts_will_work() {
    let host = Host::builder().start();
    host.enroll("alice");
    let bob = format!("ssh -o BatchMode=yes {} true", give_key(&host, "bob"));
    let preview = host.sh("passwd -l bob; tfactl protect sshd --dry-run");
    assert!(!preview.ok().stdout.contains("passwd -l"));
    host.write(MINE, "UsePAM no\n");
    host.restart_sshd();
    host.sh(&bob).exits(255);

    host.sh("tfactl protect sshd --yes").ok().says("locked with passwd -l: bob");
    host.sh(&bob).ok();
    host.sh("usermod --expiredate 1 bob").ok();
    assert_ne!(host.sh(&bob).status, 0);
}

#[test]
#[ignore = "needs root"]
fn accounts_that_cannot_be_listed_are_never_taken_for_none() {
    let host = Host::builder().protect(&["sshd"]).start();
    for status in [1, 0] {
        host.write("/usr/bin/getent", format!("#!/bin/sh\nexit {status}\n"));
        for verb in ["doctor", "protect login --yes"] {
            host.sh(&format!("tfactl {verb}")).exits(3).says("cannot list the accounts");
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_lockout_of_everyone_is_never_made_without_a_trial() {
    let host = Host::builder().start();
    host.write("/etc/sudoers.d/both", "alice,bob ALL=(ALL) ALL\n");
    let before = snapshot(&host);
    let refused = |arguments: &str| {
        host.sh(&format!("tfactl protect {arguments} --yes"))
            .exits(3)
            .says("nobody could log in to");
        assert_eq!(snapshot(&host), before);
    };
    refused("sshd");
    host.sh("tfactl protect sshd --yes --dry-run").ok();
    // Neither sshd nor sudo asks root for a code.
    host.enroll("root");
    refused("sshd");
    refused("sudo");
    host.enroll("alice");
    refused("sshd --with-key");
    host.sh("tfactl protect sshd --yes").ok();

    // As with a directory that does not list its users.
    let getent = "#!/bin/sh\ngrep -v ^alice: /etc/$1\n";
    host.write("/usr/bin/getent", getent);
    host.sh("rm -r /home/alice; tfactl protect sudo --yes").ok();
}

#[test]
#[ignore = "needs root"]
fn a_directorys_users_are_found_by_their_homes_and_the_rest_are_warned_of() {
    let host = Host::builder().start();
    host.enroll("alice");
    host.write("/usr/bin/getent", "#!/bin/sh\ngrep -v ^bob: /etc/$1\n");
    host.write("/etc/nsswitch.conf", "passwd: files # sss\ngroup: files\n");
    let preview = host.sh("tfactl protect login --dry-run").ok();
    assert!(!preview.says("no device): bob").stdout.contains("may not list"));
    host.write("/etc/nsswitch.conf", "passwd: files [ UNAVAIL=return ] sss\ngroup: files\n");
    for verb in ["protect login --yes", "doctor"] {
        host.sh(&format!("tfactl {verb}"))
            .says("no device): bob")
            .says("warning: sss may not list every account");
    }
}
