//! Logins through Debian's own ssh, login, su and sudo.

use tfa_tests::{CODE_PROMPT, Device, Host, PASSWORD, Status, Terminal};

const ONE_TRY: &str = "-o NumberOfPasswordPrompts=1";

fn host_with_alice(services: &[&str]) -> (Host, Device) {
    let host = Host::builder().protect(services).start();
    let phone = host.enroll("alice");
    (host, phone)
}

fn log_in(mut terminal: Terminal, code: &str) -> Terminal {
    // Each program words its password prompt in its own way.
    terminal.expect("assword");
    terminal.answer(": ", PASSWORD).answer(CODE_PROMPT, code);
    terminal
}

#[test]
#[ignore = "needs root"]
fn ssh_takes_the_password_and_a_code_once() {
    let (host, phone) = host_with_alice(&["sshd"]);
    let ssh = |code| log_in(host.ssh(&format!("{ONE_TRY} alice@localhost id")), code).finish();
    let (code, wrong) = (phone.code(), phone.wrong_code());

    let screen = ssh(&code).ok().says("(alice)").stdout;
    assert!(!screen.contains(&code), "{screen}");
    let line = host.expect_log("login pass");
    assert!(line.starts_with("<8") && line.contains("tfad["), "{line}");
    assert!(line.contains(r#"user="alice" service="sshd" tty="ssh" device="phone""#), "{line}");
    assert!(line.contains(r#"rhost="127.0.0.1""#) || line.contains(r#"rhost="::1""#));

    ssh(&code).exits(255);
    host.expect_log("reason=used-code");
    ssh(&wrong).exits(255);
    host.expect_log("reason=wrong-code");
}

#[test]
#[ignore = "needs root"]
fn the_console_asks_again_after_a_wrong_code() {
    let (host, phone) = host_with_alice(&["login"]);
    host.sh("sed -i '/pam_faildelay/d' /etc/pam.d/login").ok();
    let mut console = log_in(host.console("alice"), &phone.wrong_code());
    console.expect("Login incorrect");
    console.expect("login: ");
    console.send_line("alice");
    let mut console = log_in(console, &phone.code());
    assert!(console.expect("alice@testhost").contains("1 wrong"));
    console.send_line("exit").finish().ok();
}

#[test]
#[ignore = "needs root"]
fn su_asks_for_the_code_of_the_target() {
    let (host, phone) = host_with_alice(&["su"]);
    let own_phone = host.enroll("bob");
    let su = |code: String| log_in(host.terminal("bob", "su - alice -c id"), &code).finish();
    su(own_phone.code()).exits(1);
    su(phone.code()).ok().says("(alice)");
}

#[test]
#[ignore = "needs root"]
fn sudo_asks_for_the_code_of_the_caller() {
    let (host, phone) = host_with_alice(&["sudo"]);
    host.sh("usermod -aG sudo alice").ok();
    let mut sudo = log_in(host.terminal("alice", "sudo id"), &phone.wrong_code());
    sudo.expect("Sorry, try again.");
    log_in(sudo, &phone.code()).finish().ok().says("uid=0(root)");
}

#[test]
#[ignore = "needs root"]
fn sudo_shows_the_messages_although_it_asks_for_silence() {
    let (host, phone) = host_with_alice(&["sudo"]);
    host.sh("usermod -aG sudo alice").ok();
    let used = phone.code();
    host.pam("alice").answers(&[&used]);
    host.pam("alice").answers(&[&phone.wrong_code()]);
    let mut sudo = log_in(host.terminal("alice", "sudo id"), &used);
    sudo.expect("Please wait for the next code.");
    let passed = log_in(sudo, &phone.next_code()).finish().ok();
    passed.says("1 wrong code since your last login");
}

#[test]
#[ignore = "needs root"]
fn plain_password_authentication_is_refused_and_the_log_names_the_setting() {
    let (host, _) = host_with_alice(&["sshd"]);
    host.sh("rm /etc/ssh/sshd_config.d/*").ok();
    host.restart_sshd();
    let mut ssh = host.ssh(&format!("{ONE_TRY} alice@localhost true"));
    ssh.answer("password: ", PASSWORD).finish().exits(255);
    host.expect_log("KbdInteractiveAuthentication yes");
    assert_eq!(host.sh("tfactl list alice --json").ok().json()["failures"], 0);
    assert!(!host.log().contains(PASSWORD));
}

#[test]
#[ignore = "needs root"]
fn a_client_that_goes_away_in_mid_prompt_is_logged() {
    let (host, _) = host_with_alice(&["sshd"]);
    let mut ssh = host.ssh("alice@localhost true");
    ssh.answer("Password: ", PASSWORD).expect(CODE_PROMPT);
    drop(ssh);
    host.expect_log("reason=abandoned");
}

#[test]
#[ignore = "needs root"]
fn the_secret_word_admits_over_ssh_and_at_the_console_and_nothing_else_does() {
    let config = r#"
        throttle = { free_attempts = 20 }
        [[handler]]
        name = "secret word"
        when = { user = ["harry"] }
        prepare = [
          { action = "set", field = "secret", value = "Sherbet Lemon" },
          { action = "ask", message = "Name the secret!" },
        ]
        verify = [{ action = "compare", field = "secret" }]"#;
    let builder = Host::builder().user("harry").config(config);
    let host = builder.protect(&["sshd", "login"]).start();
    host.sh("sed -i '/pam_faildelay/d' /etc/pam.d/login").ok();
    host.sh("sed -i 's/pam_unix.so/& nodelay/' /etc/pam.d/common-auth").ok();
    let say = |mut terminal: Terminal, word: &str| {
        terminal.answer("Password: ", PASSWORD).answer("Name the secret!", word);
        terminal
    };
    let ssh = |word| say(host.ssh(&format!("{ONE_TRY} harry@localhost true")), word).finish();

    for word in ["", "sherbet lemon", "SherbetLemon", "Sherbet", "Sherbet Lemons", "safe-mode"] {
        ssh(word).exits(255);
    }
    ssh("Sherbet Lemon").ok();
    say(host.console("harry"), "Acid Pops").expect("Login incorrect");
    say(host.console("harry"), "Sherbet Lemon").expect("harry@testhost");
    assert!(!host.log().contains("Sherbet"));
}

#[test]
#[ignore = "needs root"]
fn ssh_shows_a_notice_after_a_pass_whatever_it_runs_unless_it_is_quiet() {
    let (host, phone) = host_with_alice(&["sshd"]);
    let cases = [
        ("ssh alice@localhost", true),
        ("ssh alice@localhost true", true),
        ("scp /etc/hosts alice@localhost:", true),
        ("ssh -q alice@localhost true", false),
    ];
    for (used, (command, is_shown)) in cases.into_iter().enumerate() {
        let mut client = log_in(host.terminal("root", command), &phone.recovery_codes[used]);
        if command.ends_with("localhost") {
            client.expect("alice@testhost");
            client.send_line("exit");
        }
        let screen = client.finish().ok().stdout;
        let notice = format!("You have {} recovery codes left.", 9 - used);
        assert_eq!(screen.contains(&notice), is_shown, "{command}: {screen}");
    }

    let mut ssh =
        log_in(host.ssh("alice@localhost echo output >/tmp/out"), &phone.recovery_codes[4]);
    ssh.finish().ok().says("5 recovery codes left");
    assert_eq!(host.read("/tmp/out"), "output\n");
}

#[test]
#[ignore = "needs root"]
fn ssh_shows_the_cause_of_a_refusal_at_once_and_on_the_last_try_too() {
    let (host, phone) = host_with_alice(&["sshd"]);
    let code = phone.next_code();
    host.pam("alice").answers(&[&code]);
    let mut ssh = log_in(host.ssh("-o NumberOfPasswordPrompts=2 alice@localhost true"), &code);
    ssh.expect("wait for the next code");
    let mut ssh = log_in(ssh, &code);
    ssh.expect("wait for the next code");
    ssh.finish().exits(255);

    for (client, is_shown) in [
        (format!("ssh {ONE_TRY} alice@localhost"), true),
        (format!("scp {ONE_TRY} /etc/hosts alice@localhost:"), true),
        (format!("ssh {ONE_TRY} -q alice@localhost true"), false),
    ] {
        let screen = log_in(host.terminal("root", &client), &code).finish().exits(255).stdout;
        assert_eq!(screen.contains("next code"), is_shown, "{client}: {screen}");
    }
}

#[test]
#[ignore = "needs root"]
fn with_the_real_name_service_an_unknown_user_looks_like_a_wrong_code() {
    let host = Host::builder().start();
    let outcome = host.pam("nobody-at-all").answers(&["123456"]);
    assert_eq!((outcome.status, outcome.prompts), (Status::AuthErr, vec![CODE_PROMPT.into()]));
    host.expect_log("reason=unknown-user");
}
