//! `make demo`: an enrolment and a login over SSH, on a throwaway host.

use std::io::{self, Write};

use tfa_tests::demo::{Shown, exit_on_failure, has_a_user, heading, show};
use tfa_tests::{CODE_PROMPT, Device, Host, PASSWORD};

const PASSWORD_PROMPT: &str = "Password: ";
const GREETING: &str = "Logged in as alice";

fn main() {
    exit_on_failure();
    println!("Starting a throwaway host with a system bus, tfad, sshd and the user alice.");
    println!("It lives in memory, and changes nothing on this machine.");
    let host = Host::builder().protect(&["sshd"]).start();

    heading("1. sshd asks tfa after the password");
    show(&host, "grep -B1 pam_tfa /etc/pam.d/sshd");

    heading("2. Enrol alice's phone");
    let phone = enroll(&host);

    heading("3. Log in with the password and a code");
    let code = log_in(&host, &phone);

    heading("4. Someone who watched tries the same password and code");
    replay(&host, &code);

    heading("5. The audit log");
    let log = show(&host, "tfactl log");
    for verdict in ["enroll", "pass", "refuse"] {
        assert!(log.contains(verdict), "the log has no {verdict:?}");
    }
    println!("\nThe code worked once, and its replay was refused. The host is gone now.");
}

/// A code from the user's phone, or else `computed()`.
fn obtain_code(request: &str, computed: impl Fn() -> String) -> String {
    let mut typed = String::new();
    if has_a_user() {
        print!("\n>> {request}, or press Enter to have it computed: ");
        io::stdout().flush().unwrap();
        io::stdin().read_line(&mut typed).unwrap();
    }
    match typed.trim() {
        "" => computed(),
        typed => typed.to_owned(),
    }
}

fn enroll(host: &Host) -> Device {
    let command = "tfactl enroll alice --name phone";
    println!("# {command}");
    let mut tfactl = Shown::new(host.terminal("root", command));
    tfactl.terminal.expect("the key: ");
    let phone = Device::new(&tfactl.terminal.expect("\n").replace([' ', '\n'], ""));

    while tfactl.until(&[CODE_PROMPT, "Registered", "Nothing was registered"]) == CODE_PROMPT {
        let code = obtain_code("Scan the QR code and type the app's code", || phone.code());
        tfactl.terminal.send_line(&code);
    }
    assert!(tfactl.finish() == 0, "the enrolment was not confirmed");
    phone
}

fn ssh(host: &Host, options: &str) -> Shown {
    let arguments = format!("{options}alice@localhost 'echo Logged in as $USER'");
    println!("$ ssh {arguments}");
    Shown::new(host.ssh(&arguments))
}

/// Returns the code that passed.
fn log_in(host: &Host, phone: &Device) -> String {
    let mut ssh = ssh(host, "");
    let mut code = String::new();
    while ssh.until(&[PASSWORD_PROMPT, GREETING, "Permission denied"]) == PASSWORD_PROMPT {
        // A person may mistype, but a computed code has to pass at once.
        assert!(code.is_empty() || has_a_user(), "a right code was refused");
        ssh.type_hidden(PASSWORD);
        ssh.until(&[CODE_PROMPT]);
        let request = "That code is spent. Type the app's next one";
        code = obtain_code(request, || phone.next_code());
        ssh.type_hidden(&code);
    }
    assert!(ssh.finish() == 0, "alice was not let in");
    code
}

fn replay(host: &Host, code: &str) {
    let mut ssh = ssh(host, "-o NumberOfPasswordPrompts=1 ");
    for (prompt, answer) in [(PASSWORD_PROMPT, PASSWORD), (CODE_PROMPT, code)] {
        ssh.until(&[prompt]);
        ssh.type_hidden(answer);
    }
    assert!(ssh.finish() == 255, "the replayed code was accepted");
    host.expect_log("reason=used-code");
}
