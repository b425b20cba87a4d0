//! `make demo`: an enrolment and a login over SSH, on a throwaway host.

use std::io::{self, IsTerminal, Write};
use std::process;

use tfa_tests::qr::without_colours;
use tfa_tests::{CODE_PROMPT, Device, Host, PASSWORD, Terminal};

const PASSWORD_PROMPT: &str = "Password: ";
const GREETING: &str = "Logged in as alice";

fn main() {
    // The host ends with this process, so a failure has nothing to unwind.
    std::panic::set_hook(Box::new(|panic| {
        let formatted = panic.payload().downcast_ref().map(String::as_str);
        let cause = formatted.or(panic.payload().downcast_ref().copied());
        let cause = cause.unwrap_or_default();
        eprintln!("\nThe demo failed: {cause}");
        process::exit(1);
    }));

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

fn heading(text: &str) {
    println!("\n== {text} ==\n");
}

fn show(host: &Host, command: &str) -> String {
    let output = host.sh(command).ok().stdout;
    print!("# {command}\n{output}");
    output
}

fn has_a_user() -> bool {
    io::stdin().is_terminal() && io::stdout().is_terminal()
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

/// A program on the host, whose screen is copied to ours.
struct Shown {
    terminal: Terminal,
    copied: usize,
}

impl Shown {
    fn new(terminal: Terminal) -> Self {
        Self { terminal, copied: 0 }
    }

    /// Copies the screen up to `end`.
    fn copy(&mut self, end: impl Fn(&str) -> usize) {
        let screen = self.terminal.screen();
        let end = end(&screen).max(self.copied);
        let text = &screen[self.copied..end];
        match io::stdout().is_terminal() {
            true => print!("{text}"),
            false => print!("{}", without_colours(text)),
        }
        self.copied = end;
    }

    /// Waits for one of `texts`, and copies the lines that are complete.
    fn until<'a>(&mut self, texts: &[&'a str]) -> &'a str {
        let found = self.terminal.expect_any(texts);
        self.copy(|screen| screen.rfind('\n').map_or(0, |at| at + 1));
        found
    }

    /// Answers a hidden prompt, and shows what was typed all the same.
    fn type_hidden(&mut self, answer: &str) {
        self.copy(str::len);
        print!("[{answer}]");
        self.terminal.send_hidden(answer);
    }

    fn finish(mut self) -> i32 {
        let status = self.terminal.finish().status;
        self.copy(str::len);
        status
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
