//! A throwaway host: this machine's programs under overlays, in namespaces of their own.

mod builder;
mod syslog;

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use nix::unistd::geteuid;

pub use self::builder::HostBuilder;
use self::syslog::Syslog;
use crate::process::{Capture, expect_line};
use crate::terminal::open_master;
use crate::{Attempt, Device, PASSWORD, Process, Run, Terminal, product, run, wait_until};

const ENVIRONMENT: [(&str, &str); 4] =
    [("PATH", "/usr/sbin:/usr/bin"), ("HOME", "/root"), ("LANG", "C.UTF-8"), ("TERM", "dumb")];

/// Its name is `testhost`, its only network is loopback, and the source tree is at
/// `/run/host/source`. Threads may share it. When a test fails, its syslog is printed.
pub struct Host {
    /// `unshare`, whose child is the host's process 1.
    keeper: Process,
    syslog: Syslog,
}

/// Commands and files.
impl Host {
    #[track_caller]
    fn boot() -> Self {
        assert!(geteuid().is_root(), "a throwaway host needs root");
        let mut unshare = Command::new("unshare");
        unshare.env_clear().envs(ENVIRONMENT);
        unshare.args(["--mount", "--net", "--pid", "--uts", "--ipc", "--kill-child"]);
        unshare.args(["--propagation=private", "bash", "-c"]);
        unshare.args([include_str!("host/init.sh"), "init.sh"]);
        unshare.arg(product::dir()).arg(product::pam_driver());
        unshare.arg(product::source("")).current_dir("/");
        let errors = Capture::new();
        unshare.stdin(Stdio::piped()).stdout(Stdio::piped());
        unshare.stderr(errors.writer());

        let mut keeper = Process::spawn(unshare);
        let mut said = BufReader::new(keeper.0.stdout.take().unwrap()).lines();
        let ready = said.any(|line| line.is_ok_and(|line| line == "ready"));
        assert!(ready, "cannot start a throwaway host:\n{}", errors.text());
        let syslog = Syslog::listen(format!("/proc/{}/root/dev/log", keeper.pid()).as_ref());
        Self { keeper, syslog }
    }

    /// A command that runs on the host, as root.
    pub fn command(&self, program: &str) -> Command {
        self.enter(&["--net"], program)
    }

    /// As [`command`](Self::command), but on this machine's network, where a browser can reach it.
    pub fn command_on_our_network(&self, program: &str) -> Command {
        self.enter(&[], program)
    }

    fn enter(&self, more_namespaces: &[&str], program: &str) -> Command {
        let keeper = self.keeper.pid();
        let mut nsenter = Command::new("nsenter");
        nsenter.env_clear().envs(ENVIRONMENT);
        nsenter.arg(format!("--target={keeper}"));
        nsenter.arg(format!("--pid=/proc/{keeper}/ns/pid_for_children"));
        // Without these, a command would leave a chroot that the tests run in.
        nsenter.args(["--root", "--wd"]);
        nsenter.args(more_namespaces).args(["--mount", "--uts", "--ipc", "--", program]);
        nsenter
    }

    /// A free port on the host's loopback, at which this process listens.
    pub fn listen(&self) -> TcpListener {
        let network = File::open(format!("/proc/{}/ns/net", self.keeper.pid())).unwrap();
        let bind = move || {
            // SAFETY: the descriptor is open, and only this short-lived thread changes its network.
            assert_eq!(unsafe { libc::setns(network.as_raw_fd(), libc::CLONE_NEWNET) }, 0);
            TcpListener::bind("127.0.0.1:0").unwrap()
        };
        std::thread::spawn(bind).join().unwrap()
    }

    /// Lays a cable to `other`. Its ends are named `link`, and have these addresses in a /24.
    #[track_caller]
    pub fn connect_to(&self, other: &Self, link: &str, addresses: [&str; 2]) {
        let mut ip = Command::new("nsenter");
        ip.arg(format!("--net=/proc/{}/ns/net", self.keeper.pid()));
        ip.args(["ip", "link", "add", link, "type", "veth", "peer", "name", link, "netns"]);
        ip.arg(other.keeper.pid().to_string());
        run(ip, "").ok();
        for (host, address) in [self, other].into_iter().zip(addresses) {
            host.sh(&format!("ip address add {address}/24 dev {link}; ip link set {link} up")).ok();
        }
    }

    /// Runs a bash script as root. It stops at the first command that fails.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Run {
        let mut bash = self.command("bash");
        bash.args(["-ec", script]);
        run(bash, "")
    }

    /// As [`sh`](Self::sh), as `user` and without going through PAM.
    #[track_caller]
    pub fn sh_as(&self, user: &str, script: &str) -> Run {
        let mut env = self.command("env");
        env.args(as_user(user, script));
        run(env, "")
    }

    #[track_caller]
    pub fn write(&self, path: &str, contents: impl AsRef<[u8]>) {
        let mut sh = self.command("sh");
        sh.args(["-c", r#"mkdir -p "${0%/*}/" && cat >"$0""#, path]);
        run(sh, contents).ok();
    }

    #[track_caller]
    pub fn read(&self, path: &str) -> String {
        let mut cat = self.command("cat");
        cat.arg(path);
        run(cat, "").ok().stdout
    }

    pub fn exists(&self, path: &str) -> bool {
        self.outside(path).symlink_metadata().is_ok()
    }

    /// How this process reaches a path on the host. Never write through it: an absolute symbolic
    /// link would lead out to the real machine.
    pub fn outside(&self, path: &str) -> PathBuf {
        format!("/proc/{}/root{path}", self.keeper.pid()).into()
    }

    /// Every syslog message so far, each with its `<priority>`.
    pub fn log(&self) -> String {
        self.syslog.text()
    }

    /// Waits for a syslog message that holds `text`, and returns the last such message.
    #[track_caller]
    pub fn expect_log(&self, text: &str) -> String {
        expect_line(text, || self.log())
    }
}

/// Users and services.
impl Host {
    /// A user with a home, bash and [`PASSWORD`].
    #[track_caller]
    pub fn add_user(&self, name: &str) {
        self.sh(&format!(
            "sed -i '/^{name}:/d' /etc/{{passwd,shadow,group,gshadow}}
             useradd --no-log-init --create-home --shell /bin/bash {name}
             echo {name}:{PASSWORD} | chpasswd --crypt-method SHA512"
        ))
        .ok();
    }

    #[track_caller]
    pub fn uid(&self, user: &str) -> u32 {
        let uid = self.sh(&format!("id -u {user}")).ok().stdout;
        uid.trim().parse().unwrap()
    }

    /// Gives `user` a device named `phone`, without spending a code.
    #[track_caller]
    pub fn enroll(&self, user: &str) -> Device {
        let enroll = format!("tfactl enroll {user} --name phone --no-confirm --json");
        Device::from_json(&self.sh(&enroll).ok().json())
    }

    /// Starts `command` in the background, with its process id in `/run/NAME.pid` and its output
    /// in `/run/NAME.out`.
    #[track_caller]
    pub fn start_service(&self, name: &str, command: &str) {
        let detached = format!("setsid {command} </dev/null >>/run/{name}.out 2>&1");
        self.sh(&format!("{detached} & echo $! >/run/{name}.pid")).ok();
    }

    /// Sends `signal` (`TERM`, `KILL`) to `tfad`, `sshd`, `bus` or another started service, and
    /// waits until it has gone.
    #[track_caller]
    pub fn stop_service(&self, name: &str, signal: &str) {
        let pid = self.read(&format!("/run/{name}.pid"));
        self.sh(&format!("kill -{signal} {pid}")).ok();
        let process = format!("/proc/{}", pid.trim());
        wait_until("the service has ended", || !self.exists(&process));
    }

    #[track_caller]
    fn await_service(&self, name: &str, mut is_up: impl FnMut() -> bool) {
        let process = format!("/proc/{}", self.read(&format!("/run/{name}.pid")).trim());
        wait_until(&format!("{name} is up"), || {
            let output = || self.read(&format!("/run/{name}.out"));
            assert!(self.exists(&process), "{name} has ended:\n{}", output());
            is_up()
        });
    }

    fn listens(&self, socket: &str) -> bool {
        UnixStream::connect(self.outside(socket)).is_ok()
    }

    #[track_caller]
    pub fn start_bus(&self) {
        self.start_service("bus", "dbus-daemon --system --nofork --nopidfile");
        self.await_service("bus", || self.listens(tfad_api::paths::SYSTEM_BUS));
    }

    /// Starts the daemon as the user `tfad`, and waits for its socket and, with a bus, its name.
    #[track_caller]
    pub fn start_tfad(&self) {
        self.start_service("tfad", "setpriv --reuid tfad --regid tfad --init-groups tfad");
        self.await_service("tfad", || self.listens(tfad_api::paths::SOCKET));
        if self.listens(tfad_api::paths::SYSTEM_BUS) {
            let owner = "dbus-send --system --print-reply --dest=org.freedesktop.DBus / \
                         org.freedesktop.DBus.GetNameOwner string:org.tfad.Daemon1";
            self.await_service("tfad", || self.sh(owner).status == 0);
        }
    }

    #[track_caller]
    pub fn restart_tfad(&self) {
        self.stop_service("tfad", "TERM");
        self.start_tfad();
    }

    #[track_caller]
    pub fn start_sshd(&self) {
        let listening = || self.log().matches("Server listening on 0.0.0.0").count();
        let before = listening();
        self.start_service("sshd", "/usr/sbin/sshd -D");
        self.await_service("sshd", || listening() > before);
    }

    #[track_caller]
    pub fn restart_sshd(&self) {
        self.stop_service("sshd", "TERM");
        self.start_sshd();
    }
}

/// Logins.
impl Host {
    /// Runs a bash script as `user` on a new pseudo-terminal, without going through PAM.
    pub fn terminal(&self, user: &str, script: &str) -> Terminal {
        let (master, number) = open_master(&self.outside("/dev/pts/ptmx"));
        let slave = format!("/dev/pts/{number}");
        self.sh(&format!("chown {user} {slave}")).ok();
        let mut setsid = self.command("setsid");
        setsid.args(["--ctty", "--wait", "env"]);
        setsid.args(as_user(user, script));
        Terminal::attach(master, &self.outside(&slave), setsid)
    }

    /// The stock client, run by root with these arguments: `alice@localhost id`, say.
    pub fn ssh(&self, arguments: &str) -> Terminal {
        self.terminal("root", &format!("exec ssh {arguments}"))
    }

    /// `login USER` on a terminal that is named like a virtual console.
    pub fn console(&self, user: &str) -> Terminal {
        let (master, number) = open_master(&self.outside("/dev/pts/ptmx"));
        let free = (1..).map(|number| format!("/dev/tty{number}"));
        let console = { free }.find(|console| !self.exists(console)).unwrap();
        self.sh(&format!("touch {console}; mount --bind /dev/pts/{number} {console}")).ok();
        let mut setsid = self.command("setsid");
        setsid.args(["--ctty", "--wait", "login", "--", user]);
        Terminal::attach(master, &self.outside(&console), setsid)
    }

    /// As [`Rig::pam`](crate::Rig::pam), with the installed module and its default sockets.
    pub fn pam(&self, user: impl AsRef<[u8]>) -> Attempt {
        let driver = self.command("/run/host/tfa-pam-driver");
        Attempt::new(driver, "pam_tfa.so".into(), user.as_ref())
    }
}

/// The arguments that make `env` run `script` as `user`, at home.
fn as_user(user: &str, script: &str) -> Vec<String> {
    let home = match user {
        "root" => "/root".to_owned(),
        _ => format!("/home/{user}"),
    };
    let switch = format!(
        "HOME={home} USER={user} LOGNAME={user} \
         setpriv --reuid {user} --regid {user} --init-groups bash -ec"
    );
    let script = format!("cd 2>/dev/null || true; {script}");
    switch.split(' ').map(str::to_owned).chain([script]).collect()
}

impl Drop for Host {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("---- the host's syslog ----\n{}", self.log());
        }
    }
}
