//! `tfactl protect` and `unprotect`, with a real sshd.

mod desktops;
mod foresight;
mod twins;
mod witness;
mod wrapper;

use tfa_tests::{CODE_PROMPT, Device, Host, PASSWORD, Terminal, wait_until};

const DROPIN: &str = "/etc/ssh/sshd_config.d/00-tfa.conf";
const JOURNAL: &str = "/var/lib/tfactl/trial.json";
const ON_TRIAL: &str = "to undo it now.";

/// The names, owners, modes and contents of all that `protect` may touch.
fn snapshot(host: &Host) -> String {
    let places = "/etc/pam.d /etc/ssh /etc/systemd/system";
    let list = format!("find {places} -printf '%p %u %m\\n' -type f -exec sha256sum {{}} + | sort");
    host.sh(&list).ok().stdout
}

fn give_key(host: &Host, user: &str) -> String {
    let make = "mkdir -p .ssh; ssh-keygen -q -t ed25519 -N '' -f .ssh/key; cp .ssh/key.pub .ssh/authorized_keys";
    host.sh_as(user, make).ok();
    format!("-o PubkeyAuthentication=yes -i /home/{user}/.ssh/key {user}@localhost")
}

fn log_in(host: &Host, command: &str, code: &str) -> tfa_tests::Run {
    let mut client = host.terminal("root", command);
    client.answer("Password: ", PASSWORD).answer(CODE_PROMPT, code);
    client.finish()
}

fn on_trial(arguments: &str) -> (Host, Device, String, Terminal) {
    let host = Host::builder().start();
    let (phone, before) = (host.enroll("alice"), snapshot(&host));
    let mut admin = host.terminal("root", &format!("exec tfactl protect {arguments}"));
    admin.expect(ON_TRIAL);
    assert!(host.read("/etc/pam.d/sshd").contains("pam_tfa.so"));
    (host, phone, before, admin)
}

fn assert_password_alone_logs_in(host: &Host) {
    let mut ssh = host.ssh("bob@localhost id -un");
    ssh.answer("password: ", PASSWORD).finish().ok().says("bob");
}

#[test]
#[ignore = "needs root"]
fn ssh_scp_and_sftp_work_through_a_protected_sshd_and_unprotect_restores_every_byte() {
    let host = Host::builder().start();
    let (alice, bob, before) = (host.enroll("alice"), host.enroll("bob"), snapshot(&host));
    host.add_user("carol");
    give_key(&host, "bob");
    let preview = host.sh("tfactl protect sshd --dry-run").ok();
    let preview =
        preview.says("+auth required pam_tfa.so").says("locked out (there is no device): carol");
    preview.says("with a key alone: bob");
    assert_eq!(snapshot(&host), before);

    host.sh("tfactl protect sshd --yes").ok();
    let protected = snapshot(&host);
    host.sh("tfactl protect sshd --yes").ok().says("Already protected");
    assert_eq!(snapshot(&host), protected);

    log_in(&host, "ssh alice@localhost id -un", &alice.code()).ok().says("alice");
    log_in(&host, "scp /etc/hostname alice@localhost:copy", &alice.next_code()).ok();
    log_in(&host, "sftp bob@localhost:/etc/hostname /root/copy", &bob.code()).ok();
    assert_eq!(host.read("/home/alice/copy"), host.read("/root/copy"));
    let once = "ssh -o NumberOfPasswordPrompts=1 bob@localhost true";
    log_in(&host, once, &bob.wrong_code()).exits(255);

    host.stop_service("tfad", "TERM");
    host.sh("tfactl unprotect sshd; tfactl unprotect --all").ok();
    assert_eq!(snapshot(&host), before);
    assert_password_alone_logs_in(&host);
}

#[test]
#[ignore = "needs root"]
fn with_key_demands_a_key_and_a_code_except_of_the_exempt_group() {
    let host = Host::builder().start();
    let phone = host.enroll("alice");
    let [alice, bob] = ["alice", "bob"].map(|user| give_key(&host, user));
    host.sh("groupadd robots; usermod -aG robots bob").ok();
    host.sh("tfactl protect sshd --with-key --except-group robots --yes; tfactl doctor").ok();

    let mut ssh = host.ssh(&format!("{alice} id -un"));
    let screen = ssh.answer(CODE_PROMPT, &phone.code()).finish().ok().stdout;
    assert!(!screen.contains("assword"), "{screen}");
    host.sh(&format!("ssh -o BatchMode=yes {alice} true")).exits(255);
    host.ssh("alice@localhost true").finish().exits(255).says("(publickey)");
    host.sh(&format!("ssh -o BatchMode=yes {bob} id -un")).ok().says("bob");
    assert_password_alone_logs_in(&host);

    // Other options replace the earlier ones.
    host.sh("tfactl protect sshd --yes").ok();
    log_in(&host, "ssh alice@localhost true", &phone.next_code()).ok();
    assert!(!host.read("/etc/pam.d/sshd").contains("robots"));
}

#[test]
#[ignore = "needs root"]
fn an_exemption_opens_no_method_that_a_match_block_had_closed() {
    let host = Host::builder().start();
    let blocks = "Match User bob\nPasswordAuthentication no\n\
                  Match Group robots Address 10.0.0.0/8\nAuthenticationMethods publickey\n";
    host.write("/etc/ssh/sshd_config.d/50-mine.conf", blocks);
    host.sh("groupadd robots; usermod -aG robots alice; usermod -aG robots bob").ok();
    let methods = |user: &str, address: &str| {
        let settings = format!("sshd -T -C user={user},host=h,addr={address}");
        host.sh(&format!("{settings} | grep -E '^(password|kbd|authenticationm)'")).ok().stdout
    };
    host.sh("tfactl protect sshd --except-group robots --yes").ok().says("under `Match User bob`");
    assert!(methods("bob", "192.0.2.1").contains("passwordauthentication no"));
    assert!(methods("alice", "192.0.2.1").contains("passwordauthentication yes"));
    host.sh("tfactl protect sshd --with-key --except-group robots --yes").ok();
    assert!(methods("bob", "192.0.2.1").contains("authenticationmethods publickey"));
    assert!(methods("alice", "10.0.0.1").contains("authenticationmethods publickey\n"));
    host.ssh("bob@localhost true").finish().exits(255).says("(publickey)");
}

#[test]
#[ignore = "needs root"]
fn a_key_and_code_stack_lets_nobody_in_once_sshd_stops_demanding_the_key() {
    let host = Host::builder().config("unenrolled = 'allow'").start();
    let bob = give_key(&host, "bob");
    host.sh("tfactl protect sshd --with-key --yes").ok().says("not asked for a code");
    host.ssh(&format!("{bob} true")).finish().ok();

    host.sh(&format!("sed -i /AuthenticationMethods/d {DROPIN}")).ok();
    host.restart_sshd();
    host.ssh("-o NumberOfPasswordPrompts=1 bob@localhost true").finish().exits(255);
    host.expect_log("require_ssh_key");
    host.sh("tfactl doctor").exits(1).says("no key is asked for");
}

#[test]
#[ignore = "needs root"]
fn a_trial_whose_terminal_is_killed_undoes_itself() {
    let host = Host::builder().start();
    let before = snapshot(&host);
    let mut admin =
        host.terminal("root", "echo $$ >/run/admin.pid; exec tfactl protect sshd --trial 3s");
    admin.expect(ON_TRIAL);
    host.sh("kill -KILL -- -$(cat /run/admin.pid) || true").ok();
    drop(admin);
    wait_until("the trial has ended", || host.exists("/run/tfactl/outcome.json"));
    assert!(host.read("/run/tfactl/outcome.json").contains("nobody logged in"));
    assert_eq!(snapshot(&host), before);
    assert_password_alone_logs_in(&host);
}

#[test]
#[ignore = "needs root"]
fn a_trial_is_kept_by_a_whole_login_with_a_code_and_by_nothing_less() {
    let (host, phone, _, mut admin) = on_trial("sshd");
    let (expired, bob) = (host.enroll("bob"), give_key(&host, "bob"));
    host.add_user("carol");
    let carol = give_key(&host, "carol");
    host.sh(&format!("ssh {carol} true; ssh {bob} true; chage -E 1 bob")).ok();
    log_in(&host, "ssh -o NumberOfPasswordPrompts=1 bob@localhost true", &expired.code())
        .exits(255);
    host.sh(&format!("ssh {carol} true")).ok();

    log_in(&host, "ssh alice@localhost true", &phone.code()).ok();
    admin.finish().ok().says("since alice logged in to sshd with a code");
    assert!(!host.exists(JOURNAL));
    let kept = snapshot(&host);
    host.sh("tfactl unprotect sshd; tfactl protect sshd --yes").ok();
    assert_eq!(snapshot(&host), kept, "the trial has left something behind");
}

#[test]
#[ignore = "needs root"]
fn a_trial_runs_nothing_as_root_in_a_users_environment() {
    let (host, _, _, _admin) = on_trial("sshd");
    assert!(host.read("/etc/pam.d/sshd").contains("user_readenv=1"));
    let bob = give_key(&host, "bob");
    // With these, the loader of any program that root starts leaves a file.
    let variables = "LD_DEBUG=statistics\nLD_DEBUG_OUTPUT=/root/started\n";
    host.write("/home/bob/.pam_environment", variables);
    host.sh(&format!("ssh {bob} printenv")).ok().says("LD_DEBUG=");
    assert_eq!(host.sh("find /root -name 'started*'").ok().stdout, "");
}

#[test]
#[ignore = "needs root"]
fn the_admin_ends_a_trial_either_way_from_either_terminal() {
    let (host, _, before, mut admin) = on_trial("sshd");
    let again = || {
        assert_eq!(snapshot(&host), before);
        let mut admin = host.terminal("root", "exec tfactl protect sshd");
        admin.expect(ON_TRIAL);
        admin
    };
    admin.send_line("no").finish().exits(3).says("undone");
    again().send("\x03").finish().exits(3).says("interrupted");
    again().send_line("yes").finish().ok();
    host.sh("tfactl unprotect sshd").ok();

    let mut admin = again();
    host.sh("tfactl protect login --yes").exits(3).says("a trial of sshd is open");
    host.sh("tfactl protect sshd --yes").ok();
    admin.finish().ok();
    host.sh("tfactl unprotect sshd").ok();

    let mut admin = again();
    host.sh("echo '# mine' >>/etc/pam.d/sshd; tfactl unprotect --all").ok();
    admin.finish().exits(3);
    host.sh("tail -n 1 /etc/pam.d/sshd; sed -i '$d' /etc/pam.d/sshd").ok().says("# mine");
    assert_eq!(snapshot(&host), before);
}

#[test]
#[ignore = "needs root"]
fn su_and_sudo_are_protected_and_an_includer_is_named_and_asked_once() {
    let host = Host::builder().start();
    let phone = host.enroll("alice");
    host.sh("tfactl protect su-l --yes").ok();
    host.sh("tfactl protect su --yes").exits(3).says("tfactl unprotect su-l");
    host.sh("tfactl unprotect su-l; tfactl protect su --dry-run")
        .ok()
        .says("su-l: includes a file");

    host.write("/etc/sudoers.d/alice", "alice ALL=(ALL) ALL\n");
    let mut admin = host.terminal("root", "exec tfactl protect su-l su sudo");
    admin.expect(ON_TRIAL);
    host.sh("su - alice -c true").ok();
    let mut sudo = host.terminal("alice", "sudo true");
    sudo.answer("alice: ", PASSWORD).answer(CODE_PROMPT, &phone.code()).finish().ok();
    let mut su = host.terminal("bob", "su alice -c true");
    su.answer("Password: ", PASSWORD).answer(CODE_PROMPT, &phone.next_code()).finish().ok();
    admin.finish().ok().says("alice logged in to sudo with a code, and alice logged in to su");
    host.sh("tfactl unprotect su-l").exits(3).says("/etc/pam.d/su:");
}

#[test]
#[ignore = "needs root"]
fn what_cannot_be_done_safely_is_refused_with_the_cause_and_changes_nothing() {
    let host = Host::builder().start();
    host.enroll("alice");
    let config = "/etc/ssh/sshd_config";
    host.sh(&format!("cp {config} /root/config")).ok();
    for (preparation, arguments, status, cause) in [
        ("", "../shadow", 2, "the name of a file in /etc/pam.d"),
        ("", "shd", 3, "no PAM service \"shd\""),
        ("", "common-auth", 3, "many share"),
        ("", "run0", 3, "Run: tfactl protect polkit-1"),
        ("", "sshd --with-key --one-prompt", 2, "cannot be used with"),
        ("", "sudo --with-key", 2, "for sshd alone"),
        ("", "sshd --except-group robots", 3, "cannot find the group"),
        ("", "sshd --except-group robots", 3, "is in a directory"),
        ("", "sshd --except-group 'a,*'", 2, "one group"),
        ("ln -s ../motd /etc/pam.d/linked", "linked", 3, "is a link"),
        (
            r"sed 's/$/\r/' /etc/pam.d/su >/etc/pam.d/dos",
            "login dos",
            3,
            "auth required pam_tfa.so",
        ),
        (
            &format!("echo UsePAM yes >/root/own; ln -sf /root/own {config}"),
            "sshd",
            3,
            "first line: Include",
        ),
        (
            &format!("echo Nonsense yes >>{config}"),
            "sshd",
            3,
            "`sshd -t` fails: /etc/ssh/sshd_config",
        ),
        ("mount --bind -o ro /etc/pam.d /etc/pam.d", "sshd", 3, "cannot write /etc/pam.d/"),
        ("", "sshd --socket /run/none", 3, "cannot reach tfad"),
        ("rm /usr/lib/*/security/pam_tfa.so", "sshd", 3, "is not installed"),
    ] {
        host.sh(&format!("cp --remove-destination /root/config {config}\n{preparation}")).ok();
        let before = snapshot(&host);
        for mode in ["--yes", ""] {
            host.sh(&format!("tfactl protect {arguments} {mode}")).exits(status).says(cause);
            assert_eq!(snapshot(&host), before, "{arguments} {mode}");
        }
    }
    host.sh_as("alice", "tfactl protect sshd").exits(3).says("only root");
}

#[test]
#[ignore = "needs root"]
fn unprotect_names_what_it_did_not_write_and_never_leaves_an_open_door() {
    let host = Host::builder().start();
    host.enroll("alice");
    host.sh("tfactl protect sshd login --yes").ok();
    host.write("/etc/pam.d/vpn", "# by hand\nauth required pam_tfa.so\n");
    host.sh(
        "sed -i 's/^auth substack common-auth.*/auth required pam_permit.so/' /etc/pam.d/login",
    )
    .ok();
    host.sh("tfactl unprotect --all")
        .exits(3)
        .says("login would let anyone in")
        .says("now OFF for: sshd.");
    host.sh("tfactl protect sshd --yes").ok();
    host.sh("sed -i 's/^auth required pam_permit.so/@include common-auth/' /etc/pam.d/login").ok();
    let report = host.sh("tfactl unprotect --all --json").exits(3);
    let report = report.says("/etc/pam.d/vpn:2").json();
    assert_eq!(report["error"]["kind"], "exists");
    assert_eq!(report["changes"][2]["file"], DROPIN);
    assert!(!host.exists(DROPIN));
    host.sh("mv /etc/pam.d/vpn /etc/pam.d/vpn.dpkg-old; tfactl unprotect --all").ok();
}

#[test]
#[ignore = "needs root"]
fn a_removal_that_cannot_be_whole_changes_nothing_and_a_rescue_says_what_it_did() {
    let (host, _, _, _admin) = on_trial("sshd");
    let refused = |cause: &str| {
        let before = snapshot(&host);
        let refusal = host.sh("tfactl unprotect --all-or-nothing").exits(3);
        assert!(refusal.says(cause).stderr.ends_with("Nothing is changed.\n"));
        assert_eq!(snapshot(&host), before);
    };
    let by_hand = "@include common-auth\nauth required pam_tfa.so\n";
    host.write("/etc/pam.d/vpn", by_hand);
    refused("Delete the line at /etc/pam.d/vpn:2");
    host.sh("rm /etc/pam.d/vpn; tfactl protect sshd --yes; tfactl protect login --yes").ok();
    host.sh("mount --bind -o ro /etc/ssh /etc/ssh").ok();
    refused("cannot write");
    host.sh("umount /etc/ssh").ok();

    host.write("/etc/pam.d/vpn", by_hand);
    let rescue = host.sh("tfactl unprotect --all").exits(3).stderr;
    assert!(rescue.ends_with("now OFF for: login, sshd.\n"), "{rescue}");
    host.sh("rm /etc/pam.d/vpn; tfactl protect login --yes; tfactl unprotect --all-or-nothing")
        .ok();
    assert!(!host.read("/etc/pam.d/login").contains("pam_tfa"));
}

#[test]
#[ignore = "needs root"]
fn a_line_that_was_written_by_hand_is_to_be_deleted_by_hand() {
    let host = Host::builder().start();
    for control in ["required", "optional"] {
        let stack = format!("@include common-auth\nauth {control} pam_tfa.so\n");
        host.write("/etc/pam.d/sshd", stack);
        for line in
            ["protect sshd --with-key", "protect sshd --except-group root", "unprotect sshd"]
        {
            let error = host.sh(&format!("tfactl {line}")).exits(3);
            let error = error.says("Delete the line at /etc/pam.d/sshd:2").stderr;
            assert!(!error.contains("nprotect"), "{error}");
        }
    }
    host.sh("tfactl protect sshd").exits(3).says("Delete the line");
}

#[test]
#[ignore = "needs root"]
fn a_group_that_cannot_be_looked_up_is_not_taken_for_a_missing_one() {
    let host = Host::builder().start();
    host.write("/etc/nsswitch.conf", "passwd: files\ngroup: files\n");
    let error = host.sh("rm /etc/group; tfactl protect sshd --except-group robots");
    let error = error.exits(3).says("looking up the group").says("sssd");
    assert!(!error.stderr.contains("groupadd"));
}

#[test]
#[ignore = "needs root"]
fn the_json_tells_what_was_changed_even_if_the_rest_failed() {
    let host = Host::builder().start();
    host.enroll("alice");
    for (flag, dry_run, changes) in [("--dry-run", true, 4), ("--yes", false, 4), ("", false, 0)] {
        let report = host.sh(&format!("tfactl protect sshd {flag} --json"));
        let report = report.ok().json();
        assert_eq!(report["dry_run"], dry_run);
        assert_eq!(report["changes"].as_array().unwrap().len(), changes);
    }
    host.sh("mount --bind -o ro /etc/ssh /etc/ssh").ok();
    let report = host.sh("tfactl unprotect sshd --json").exits(3);
    let report = report.says("cannot write").json();
    assert_eq!(report["changes"].as_array().unwrap().len(), 1);
    assert_eq!(report["changes"][0]["file"], "/etc/pam.d/sshd");
}

#[test]
#[ignore = "needs root"]
fn status_lists_the_protected_services_for_any_caller_and_without_the_daemon() {
    let host = Host::builder().start();
    host.enroll("alice");
    let none = host.sh("tfactl status --json").ok().json();
    assert_eq!(none["protected_services"], serde_json::json!([]));
    host.sh("tfactl protect sshd --yes").ok();
    let listed = host.sh("tfactl status").ok().stdout;
    let row = listed.lines().find(|it| it.contains("Protected services:"));
    assert!(row.unwrap().ends_with(" sshd"), "{listed}");

    host.sh("install -m 600 /etc/pam.d/sshd /etc/pam.d/private").ok();
    let as_bob = host.sh_as("bob", "tfactl status --json").json();
    assert_eq!(as_bob["protected_services"], serde_json::json!(["sshd"]));
    assert_eq!(as_bob["unreadable_services"], serde_json::json!(["private"]));

    host.stop_service("tfad", "TERM");
    let down = host.sh("tfactl status").exits(3);
    down.says("Protected services: private, sshd");
    let down = host.sh("tfactl status --json").exits(3).json();
    assert_eq!(down["error"]["kind"], "unreachable");
    assert_eq!(down["protected_services"][1], "sshd");
}
