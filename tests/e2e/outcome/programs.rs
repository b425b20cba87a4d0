//! `sudo -v`, run0 and sudo-rs's su, on the Debian releases that have them.

use tfa_tests::{CODE_PROMPT, Device, PASSWORD, SAFE_MODE_PROMPT, Terminal};

use super::{OVERRIDES, REMEMBER};
use crate::packages::machine::Machine;
use crate::packages::release::{Release, WAYS_TO_ROOT};

/// By default, polkit asks nothing for a few minutes after a pass.
const ASK_EVERY_TIME: &str = "polkit.addRule(function () { return polkit.Result.AUTH_ADMIN; });";
const INVITATION_PROMPT: &str = "Invitation code: ";
/// The end of "Or type the key: ", and of "Key: " where no QR code is shown.
const KEY: &str = "ey: ";

/// A machine on which alice runs one protected program.
struct Program {
    machine: Machine,
    command: &'static str,
}

impl Program {
    fn protect(release: Release, service: &str, command: &'static str) -> Option<Self> {
        let machine = Machine::boot_release(release, WAYS_TO_ROOT)?;
        machine.sh("dpkg --install /root/tfa.deb; usermod -aG sudo alice");
        machine.write("/etc/polkit-1/rules.d/00-ask.rules", ASK_EVERY_TIME);
        // `protect` refuses to lock alice out, so she has a device for that moment.
        machine.enroll("alice");
        machine.sh(&format!("tfactl protect {service} --yes; tfactl remove alice --all"));
        Some(Self { machine, command })
    }

    fn configure(&self, config: &str) {
        self.machine.write("/etc/tfa/tfad.toml", config);
        self.machine.sh("tfactl reload");
    }

    /// The program in a new session, after the password.
    #[track_caller]
    fn start(&self) -> Terminal {
        let mut terminal = self.machine.terminal(self.command);
        type_password(&mut terminal);
        terminal
    }

    /// The next login is offered no other way in than `code`.
    #[track_caller]
    fn asks_for(&self, code: &str) {
        let mut terminal = self.start();
        let prompts = [CODE_PROMPT, SAFE_MODE_PROMPT, INVITATION_PROMPT, KEY];
        assert_eq!(terminal.expect_any(&prompts), CODE_PROMPT);
        terminal.send_hidden(code).finish().ok();
    }

    fn an_override_admits_once(&self) {
        let phone = self.machine.enroll("alice");
        self.machine.sh("tfactl override alice");
        let mut terminal = self.start();
        terminal.answer(SAFE_MODE_PROMPT, "safe-mode").finish().ok();
        assert_eq!(self.machine.sh(OVERRIDES).stdout, "");
        self.machine.sh("systemctl restart tfad");
        self.asks_for(&phone.code());
    }

    fn an_invitation_admits_once_and_stores_the_device(&self) {
        let invitation = self.machine.sh("tfactl invite alice --json").json();
        let mut terminal = self.start();
        terminal.answer(INVITATION_PROMPT, invitation["code"].as_str().unwrap());
        let phone = register(&mut terminal);
        self.asks_for(&phone.next_code());
        self.asks_for(&phone.recovery_codes[0]);
    }

    fn a_user_who_enrolls_is_asked_for_a_code_the_next_time(&self) {
        self.configure("unenrolled = 'enroll'");
        let phone = register(&mut self.start());
        self.asks_for(&phone.next_code());
    }

    fn a_pass_is_remembered_in_its_session_alone(&self) {
        self.configure(REMEMBER);
        let phone = self.machine.enroll("alice");
        let twice = format!("{0}; echo again; {0}; echo done", self.command);
        let mut terminal = self.machine.terminal(&twice);
        type_password(&mut terminal);
        terminal.answer(CODE_PROMPT, &phone.code()).expect("again");
        type_password(&mut terminal);
        assert_eq!(terminal.expect_any(&["done", CODE_PROMPT]), "done");
        self.asks_for(&phone.next_code());
    }
}

#[track_caller]
fn type_password(terminal: &mut Terminal) {
    terminal.expect("assword");
    terminal.answer(": ", PASSWORD);
}

/// Takes a login from the QR code to its end, and returns the new device.
#[track_caller]
fn register(terminal: &mut Terminal) -> Device {
    terminal.expect(KEY);
    let mut phone = Device::new(&terminal.expect("\n").trim().replace(' ', ""));
    terminal.answer(CODE_PROMPT, &phone.code());
    terminal.expect("in place of a code.");
    let sheet = terminal.expect("Enter");
    let codes = sheet.split_whitespace().filter(|word| word.contains('-'));
    phone.recovery_codes = codes.map(str::to_owned).collect();
    terminal.answer(": ", "").finish().ok();
    phone
}

/// A module for each program, with a test for each of [`Program`]'s checks.
macro_rules! programs {
    ($($name:ident: $release:ident, $service:literal, $command:literal;)*) => {$(
        mod $name {
            programs!(@tests $release, $service, $command:
                an_override_admits_once
                an_invitation_admits_once_and_stores_the_device
                a_user_who_enrolls_is_asked_for_a_code_the_next_time
                a_pass_is_remembered_in_its_session_alone
            );
        }
    )*};
    (@tests $release:ident, $service:literal, $command:literal: $($check:ident)*) => {$(
        #[test]
        #[ignore = "needs root"]
        fn $check() {
            let release = super::Release::$release;
            if let Some(program) = super::Program::protect(release, $service, $command) {
                program.$check();
            }
        }
    )*};
}

programs! {
    sudo_v: Debian13, "sudo", "sudo -K; sudo -v";
    su_rs: Testing, "su", "su-rs alice -c true";
    // polkit's helper is setuid in Debian 13, and a service of its own in testing.
    run0_13: Debian13, "polkit-1", "run0 --pipe true";
    run0_testing: Testing, "polkit-1", "run0 --pipe true";
}
