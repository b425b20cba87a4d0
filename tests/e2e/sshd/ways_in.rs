//! Who `protect` and `doctor` count as able to log in, and whom they call locked out.

use tfa_tests::Host;

use super::{MINE, assert_admits, assert_refuses, authorize, files, host_with};

const WITH_KEY: &str = "tfactl protect sshd --with-key --yes";

#[test]
#[ignore = "needs root"]
fn a_key_that_is_not_known_to_give_a_shell_is_no_way_in() {
    let host = Host::builder().start();
    host.enroll("alice");
    let keys = "/home/alice/.ssh/authorized_keys";
    let command = "AuthorizedKeysCommand /usr/bin/true\nAuthorizedKeysCommandUser root\n";
    let unknown = "gives them an SSH key: alice";
    for (settings, change, words) in [
        (command, format!("rm {keys}"), unknown),
        (command, format!("rm {keys}; passwd -l alice; passwd -l bob"), unknown),
        ("TrustedUserCAKeys /root/key.pub\n", format!("rm {keys}"), unknown),
        ("", format!("passwd -u alice; sed -i 's/^/cert-authority /' {keys}"), unknown),
        ("", format!("sed -i 's/^/# /' {keys}"), "for want of an SSH key: alice"),
        ("", format!("chmod 666 {keys}"), "for want of an SSH key: alice"),
        ("", format!("passwd -u bob; sed -i 's/^/command=\"true\" /' {keys}"), "SSH key: bob"),
        ("", format!("rm {keys}; mkfifo {keys}"), "for want of an SSH key: alice"),
    ] {
        authorize(&host, "alice");
        host.write(MINE, settings);
        host.sh(&change).ok();
        let before = files(&host);
        host.sh(WITH_KEY).exits(3).says(words).says("nobody could log in");
        assert_eq!(files(&host), before);
    }

    // A user whom the directory does not list needs a key too.
    host.write("/usr/bin/getent", "#!/bin/sh\ngrep -v ^alice: /etc/$1\n");
    host.sh(&format!("rm {keys}; usermod --move-home --home /srv/alice alice")).ok();
    host.sh(WITH_KEY).exits(3).says("nobody could log in");
    authorize(&host, "alice");
    host.sh(WITH_KEY).ok();
}

#[test]
#[ignore = "needs root"]
fn wildcards_in_the_names_of_key_files_count_only_if_this_sshd_expands_them() {
    let host = host_with(MINE, "AuthorizedKeysFile .ssh/auth*\n");
    host.enroll("alice");
    authorize(&host, "alice");
    let login = host.sh("ssh -o BatchMode=yes -i /root/key alice@localhost true");
    host.sh(WITH_KEY).exits(if login.status == 0 { 0 } else { 3 });
}

#[test]
#[ignore = "needs root"]
fn a_shared_account_is_judged_by_each_of_its_keys() {
    let host = Host::builder().user("deploy").start();
    let phone = host.enroll("alice");
    authorize(&host, "deploy");
    host.sh("cd /root; ssh-keygen -q -t ed25519 -N '' -f other
         cat other.pub >>/home/deploy/.ssh/authorized_keys")
        .ok();
    let fingerprint = host.sh("ssh-keygen -lf /root/key | cut -d ' ' -f 2").ok().stdout;
    let fingerprint = fingerprint.trim();
    let handlers = format!(
        "[[handler]]\nname = 'alice as deploy'\nwhen = {{ ssh_key = '{fingerprint}' }}
         prepare = [{{ action = 'device', for_user = 'alice' }}]\nverify = [{{ action = 'device' }}]
         [[handler]]\nname = 'others'\nwhen = {{ user = 'deploy' }}\nprepare = [{{ action = 'deny' }}]"
    );
    host.write("/etc/tfa/tfad.toml", handlers);
    let said = host.sh(&format!("tfactl reload; {WITH_KEY}; tfactl doctor")).ok().stdout;
    assert!(!said.contains("deploy"), "{said}");
    assert_admits(&host, "-i /root/key deploy@localhost", &phone.code(), &["code"]);

    let explain = |key: &str| host.sh(&format!("tfactl explain deploy --ssh-key {key}"));
    for key in ["/root/key.pub", fingerprint] {
        explain(key).ok().says("goes to \"alice as deploy\"");
    }
    explain("/root/other.pub").ok().says("goes to \"others\"");
    explain("/root/key").exits(3).says("holds no public SSH key");
    explain("/home/deploy/.ssh/authorized_keys").exits(3).says("holds 2 keys");
    explain("/root/none").exits(3).says("cannot read /root/none");
    explain("SHA256:short").exits(2).says("not a whole fingerprint");

    host.sh("cp /root/other.pub /home/deploy/.ssh/authorized_keys").ok();
    host.sh("tfactl doctor").exits(1).says("the handler denies the login): deploy");
}

#[test]
#[ignore = "needs root"]
fn an_exempt_account_is_said_to_be_out_of_reach_for_programs_until_its_group_is_excepted() {
    let handler =
        "[[handler]]\nname = 'bots'\nwhen = { user = 'bob' }\nprepare = [{ action = 'allow' }]";
    let host = Host::builder().config(handler).start();
    authorize(&host, "bob");
    let batch = "-o BatchMode=yes -i /root/key bob@localhost";
    let warning = "demands keyboard-interactive: bob";
    host.sh(WITH_KEY).ok().says(warning).says("--except-group");
    assert_refuses(&host, batch, "");
    let said = host.sh(&format!("{WITH_KEY} --except-group bob")).ok().stdout;
    assert!(!said.contains(warning) && !said.contains("key alone"), "{said}");
    assert_admits(&host, batch, "", &[]);
}

#[test]
#[ignore = "needs root"]
fn only_those_who_may_use_sudo_can_be_locked_out_of_it_or_count_as_its_way_in() {
    let host = Host::builder().user("carol").start();
    host.write("/etc/sudoers.d/alice", "alice ALL=(ALL) ALL\n");
    host.enroll("bob");
    let refusal = host.sh("tfactl protect sudo --yes").exits(3);
    refusal.says("no device): alice\n").says("nobody could log in");

    host.enroll("alice");
    host.sh("tfactl protect sudo --yes").ok().says("Ansible's `become`").says("--except-group");
    host.sh("tfactl doctor").ok();
    for verb in ["protect sudo --except-group bob --yes", "doctor"] {
        let said = host.sh(&format!("tfactl {verb}")).ok().stdout;
        assert_eq!(said.matches("skip the second factor").count(), 1, "{said}");
        assert!(!said.contains("Ansible"), "{said}");
    }
}
