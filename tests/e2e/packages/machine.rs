//! A fresh Debian, booted under systemd-nspawn with no network but loopback.

use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use tempfile::{NamedTempFile, TempDir};
use tfa_tests::{
    Attempt, CODE_PROMPT, Device, PASSWORD, Run, SAFE_MODE_PROMPT, Terminal, product, run,
    wait_until,
};

use super::deb;
use super::release::Release;

/// Their services stay off until a test starts them.
pub const TOOLS: &[&str] =
    &["make", "sssd-proxy", "libnss-extrausers", "fail2ban", "python3-systemd", "python3-aiosmtpd"];

/// It has the user `alice`, a running sshd and `/root/tfa.deb`.
pub struct Machine {
    /// `boot.sh`, which clears up when its input closes, and so must not be killed with the test.
    keeper: Child,
    control_group: PathBuf,
    console: NamedTempFile,
    _mount_point: TempDir,
}

impl Machine {
    /// The release that the tests run on, with [`TOOLS`].
    pub fn boot() -> Self {
        let root = Release::own().root(TOOLS);
        Self::boot_from(&root.unwrap_or_else(|why| panic!("{why}")))
    }

    /// `None` if `release` cannot be tested here. The test is then reported as skipped.
    /// Tests should share their lists of extra packages, since each list costs a root.
    pub fn boot_release(release: Release, packages: &[&str]) -> Option<Self> {
        let root = release.root(packages).inspect_err(|why| report_skip(why));
        Some(Self::boot_from(&root.ok()?))
    }

    fn boot_from(root: &Path) -> Self {
        let mount_point = tempfile::tempdir().unwrap();
        let mut unshare = Command::new("unshare");
        unshare.args(["--mount", "sh"]);
        unshare.arg(product::source("tests/e2e/packages/boot.sh"));
        unshare.arg(root).arg(mount_point.path());
        unshare.stdin(Stdio::piped()).stdout(Stdio::piped());
        let console = NamedTempFile::new().unwrap();
        unshare.stderr(console.reopen().unwrap());
        let mut keeper = unshare.spawn().unwrap();
        let mut said = BufReader::new(keeper.stdout.take().unwrap()).lines();
        let Some(Ok(control_group)) = said.next() else {
            panic!("cannot boot: {:?}", fs::read_to_string(console));
        };
        let machine = Self {
            keeper,
            control_group: control_group.into(),
            console,
            _mount_point: mount_point,
        };
        machine.await_boot(None);
        machine.write("/root/tfa.deb", fs::read(deb()).unwrap());
        machine.sh(&format!(
            "useradd --create-home alice; echo alice:{PASSWORD} | chpasswd --crypt-method SHA512"
        ));
        machine
    }

    /// With the package installed, sshd protected, and alice's device.
    pub fn protected() -> (Self, Device) {
        let machine = Self::boot();
        machine.sh("dpkg --install /root/tfa.deb");
        let phone = machine.enroll("alice");
        machine.protect_sshd();
        (machine, phone)
    }

    fn init(&self) -> Option<u32> {
        let members = self.control_group.join("payload/init.scope/cgroup.procs");
        let members = fs::read_to_string(members).ok()?;
        let is_first = |pid: &&str| {
            let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
            status.lines().any(|line| line.starts_with("NSpid:") && line.ends_with("\t1"))
        };
        members.lines().find(is_first)?.parse().ok()
    }

    fn await_boot(&self, old_init: Option<u32>) {
        wait_until("systemd runs", || self.init().is_some_and(|init| Some(init) != old_init));
        self.until("systemctl is-active multi-user.target; systemctl is-active ssh ssh.socket");
    }

    pub fn reboot(&self) {
        let old_init = self.init();
        self.attempt("systemctl reboot");
        self.await_boot(old_init);
    }

    pub fn command(&self, script: &str) -> Command {
        let init = self.init().expect("the machine has stopped");
        let mut nsenter = Command::new("nsenter");
        nsenter.args(["--all", &format!("--target={init}"), "env", "-i"]);
        nsenter.args(["PATH=/usr/local/bin:/usr/sbin:/usr/bin", "LANG=C.UTF-8"]);
        nsenter.args(["DEBIAN_FRONTEND=noninteractive", "bash", "-ec", script]);
        nsenter
    }

    /// Runs a bash script as root, up to the first command that fails.
    #[track_caller]
    pub fn attempt(&self, script: &str) -> Run {
        run(self.command(script), "")
    }

    /// The same, and it must succeed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Run {
        self.attempt(script).ok()
    }

    #[track_caller]
    pub fn until(&self, script: &str) {
        wait_until(script, || self.attempt(script).status == 0);
    }

    #[track_caller]
    pub fn write(&self, path: &str, contents: impl AsRef<[u8]>) {
        run(self.command(&format!("cat >{path}")), contents).ok();
    }

    /// 0 when it is not running.
    pub fn daemon_pid(&self) -> u32 {
        let pid = self.sh("systemctl show --value --property=MainPID tfad");
        pid.stdout.trim().parse().unwrap()
    }

    #[track_caller]
    pub fn enroll(&self, user: &str) -> Device {
        let enrolment = self.sh(&format!("tfactl enroll {user} --no-confirm --json"));
        Device::from_json(&enrolment.json())
    }

    #[track_caller]
    pub fn protect_sshd(&self) {
        self.sh("tfactl protect sshd --yes");
        self.await_sshd();
    }

    /// sshd closes its port for a moment when it reloads.
    pub fn await_sshd(&self) {
        self.until("ssh-keyscan -t ed25519 127.0.0.1 | grep ssh-ed25519");
    }

    /// The stock client, after the password.
    #[track_caller]
    pub fn ssh(&self, user: &str) -> Terminal {
        let ssh = format!("exec ssh -o NumberOfPasswordPrompts=1 {user}@127.0.0.1 echo welcome");
        let mut terminal = Terminal::spawn(self.command(&ssh));
        terminal.answer("assword: ", PASSWORD);
        terminal
    }

    /// Runs a bash script as root, on a new terminal of the machine.
    pub fn root_terminal(&self, script: &str) -> Terminal {
        self.on_terminal(self.command(script))
    }

    fn on_terminal(&self, command: Command) -> Terminal {
        let init = self.init().expect("the machine has stopped");
        Terminal::spawn_in(format!("/proc/{init}/root/dev/pts").as_ref(), command)
    }

    /// Runs a bash script as alice, in a new logind session on a new terminal. She is asked nothing.
    pub fn terminal(&self, script: &str) -> Terminal {
        let mut command = self.command(
            r#"terminal=$(tty)
               exec systemd-run --quiet --wait --uid=alice --setenv=TERM=dumb -p PAMName=runuser-l \
                   -p TTYPath=$terminal -p StandardInput=tty -p StandardOutput=tty bash -ec "$0""#,
        );
        command.arg(script);
        self.on_terminal(command)
    }

    /// A PAM transaction with the installed module alone.
    pub fn pam(&self, user: &str) -> Attempt {
        self.write("/root/driver", fs::read(product::pam_driver()).unwrap());
        let mut driver = self.command(r#"chmod +x /root/driver; exec /root/driver "$@""#);
        driver.arg("driver");
        Attempt::new(driver, "pam_tfa.so".into(), user.as_bytes())
    }

    #[track_caller]
    pub fn admits_by_password(&self) {
        self.ssh("alice").finish().ok().says("welcome");
    }

    #[track_caller]
    pub fn admits_with(&self, code: &str) {
        let login = self.ssh("alice").answer(CODE_PROMPT, code).finish();
        login.ok().says("welcome");
    }

    /// The override file in `dir` lets alice in, and is used up.
    #[track_caller]
    pub fn admits_by_override(&self, dir: &str) {
        let mut ssh = self.ssh("alice");
        let login = ssh.answer(SAFE_MODE_PROMPT, "safe-mode").finish();
        login.ok().says("welcome");
        assert_eq!(self.sh(&format!("ls -A {dir}")).stdout, "");
    }
}

/// Writes past the test runner's capture, which hides what a test that does not fail has printed.
/// `make test` names a file in `TFA_SKIPPED`, and ends with what is in it.
fn report_skip(why: &str) {
    let test = std::thread::current();
    let line = format!("SKIPPED {}: {why}\n", test.name().unwrap_or_default());
    io::stderr().write_all(line.as_bytes()).unwrap();
    if let Some(list) = std::env::var_os("TFA_SKIPPED") {
        let mut list = fs::File::options().append(true).open(list).unwrap();
        list.write_all(line.as_bytes()).unwrap();
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = match self.init() {
                Some(_) => self.attempt("journalctl --lines=80").stdout,
                None => fs::read_to_string(&self.console).unwrap_or_default(),
            };
            eprintln!("---- the machine's log ----\n{log}");
        }
        // Waiting closes its input.
        let _ = self.keeper.wait();
    }
}
