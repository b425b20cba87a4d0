//! The help desk, against the real polkitd, with tfad running as its own user.

use tfa_tests::{Device, Host, PASSWORD, Status, wait_until};

const ROUTES: [&str; 2] =
    ["tfactl --socket /run/tfad/socket", "tfactl --bus /run/dbus/system_bus_socket"];

/// `dora` is the help desk, and `toor` a second account of uid 0.
fn host(rules: &str) -> Host {
    let host = Host::builder().user("dora").build();
    host.sh("groupadd --force helpdesk; usermod --append --groups helpdesk,sudo dora
         useradd --non-unique --uid 0 toor
         rm -f /etc/polkit-1/rules.d/* /usr/share/dbus-1/system-services/org.freedesktop.PolicyKit1.service")
        .ok();
    host.write("/etc/polkit-1/rules.d/50-tfa.rules", rules);
    host.start_bus();
    host.start_tfad();
    host.start_service("polkit", "/usr/lib/polkit-1/polkitd --no-debug");
    wait_until("polkitd answers", || host.sh("pkaction --action-id org.tfad.view").status == 0);
    host
}

#[test]
#[ignore = "needs root"]
fn under_the_example_rule_a_help_desk_views_enrols_and_unlocks_and_no_more() {
    let host = host(include_str!("../../../packaging/help-desk.rules"));
    for tfactl in ROUTES {
        let desk = |line: &str| host.sh_as("dora", &format!("{tfactl} {line}"));
        desk("invite alice").ok();
        let enrolled = desk("enroll alice --name phone --no-confirm --json").ok();
        let phone = Device::from_json(&enrolled.json());
        assert_eq!(host.pam("alice").answers(&[&phone.code()]).status, Status::Success);
        host.pam("alice").answers(&[&phone.wrong_code()]);
        assert_eq!(desk("list alice --json").ok().json()["failures"], 1);
        assert_eq!(desk("unlock alice --json").ok().json()["failures"], 0);
        desk("log --all").ok().says("unlock user=\"alice\" actor=\"dora\"");
        desk("status").ok();
        desk("invite alice").exits(3).says("tfactl enroll alice --name");
        desk("enroll alice --name new-phone --no-confirm").ok();
        desk("unlock alicia").exits(3).says("no user named");

        for line in
            ["remove alice --all", "set alice email=d@example.org", "rename alice bob", "reload"]
        {
            desk(line).exits(3).says("permission denied");
        }
        for line in ["list alice", "unlock alice", "enroll alice --no-confirm"] {
            host.sh_as("bob", &format!("{tfactl} {line}"))
                .exits(3)
                .says("polkit does not grant you");
        }
        host.sh("tfactl remove alice --all").ok();
    }

    host.stop_service("polkit", "TERM");
    for tfactl in ROUTES {
        host.sh_as("dora", &format!("{tfactl} unlock alice")).exits(3).says("only root may");
        host.sh(&format!("{tfactl} unlock alice")).ok();
    }
}

#[test]
#[ignore = "needs root"]
fn the_manuals_two_lines_keep_the_help_desk_from_admins_and_ask_for_its_password() {
    let manual = include_str!("../../../docs/enrolling.md");
    let edited = |line: &'static str| {
        let setting = line.split_once(" = ").filter(|_| line.contains("var "));
        let in_manual = |(name, _)| manual.lines().find(|it| it.starts_with(name));
        setting.and_then(in_manual).unwrap_or(line)
    };
    let example = include_str!("../../../packaging/help-desk.rules");
    let host = host(&example.lines().map(edited).collect::<Vec<_>>().join("\n"));
    host.add_user("ada");
    let desk = |line: &str| host.sh_as("dora", &format!("tfactl {line}"));
    desk("list ada").ok();
    desk("invite ada").exits(3).says("does not grant");
    desk("invite alice").exits(3).says("wants a password");
}

#[test]
#[ignore = "needs root"]
fn no_rule_opens_an_account_of_uid_0_or_the_callers_own() {
    let host = host("polkit.addRule(function () { return polkit.Result.YES; });");
    for user in ["root", "toor", "dora", "alice"] {
        host.enroll(user);
    }
    for change in [
        "enroll USER --no-confirm",
        "recovery USER",
        "unlock USER",
        "forget USER",
        "set USER email=d@example.org",
        "disable USER --device phone",
        "remove USER --all",
        "invite USER",
    ] {
        let desk = |route: usize, user| {
            host.sh_as("dora", &format!("{} {}", ROUTES[route], change.replace("USER", user)))
        };
        desk(0, "root").exits(3).says("uid 0");
        desk(1, "toor").exits(3).says("uid 0");
        desk(0, "dora").exits(3).says("their own");
        desk(1, "--virtual Dora").exits(3).says("their own");
        desk(1, "alice").ok();
    }
    host.sh_as("dora", "tfactl enroll carol --virtual --no-confirm").ok();
    host.enroll("bob");
    host.sh("userdel bob").ok();
    let of_a_former_account = host.sh_as("dora", "tfactl remove bob --all").exits(3);
    of_a_former_account.says("Only root may change what is left");
    for line in ["rename alice root", "init", "override alice"] {
        host.sh_as("dora", &format!("tfactl {line}")).exits(3).says("only root");
    }
}

#[test]
#[ignore = "needs root"]
fn a_rule_can_depend_on_the_account_and_ask_for_the_callers_password() {
    let host = host(
        "polkit.addRule(function (action) {
             if (action.lookup('account') == 'alice' && action.lookup('virtual') == 'false')
                 return polkit.Result.AUTH_SELF;
         });",
    );
    for tfactl in ROUTES {
        let unlock = format!("{tfactl} unlock alice");
        // dora is one of polkit's administrators, which by itself opens nothing.
        host.sh_as("dora", &format!("{tfactl} unlock bob")).exits(3).says("does not grant");
        host.sh_as("dora", &unlock).exits(3).says("polkit wants a password");
        let mut terminal = host.terminal("dora", &unlock);
        terminal
            .answer("Password: ", PASSWORD)
            .finish()
            .ok()
            .says("second factor of alice")
            .says("Unlocked alice");
    }
    let mut terminal = host.terminal("dora", "tfactl unlock alice");
    terminal.answer("Password: ", "wrong").finish().exits(3).says("permission denied");
}
