//! A user at a terminal: reads what a program prints, and types.

use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::termios::{LocalFlags, tcgetattr};

use crate::process::{describe, eventually};
use crate::{PATIENCE, Process, Run};

/// A program on a pseudo-terminal. Dropping it hangs up.
pub struct Terminal {
    master: File,
    process: Process,
    command: String,
    output: Vec<u8>,
    /// How much of the screen [`expect`](Self::expect) has passed.
    seen: usize,
}

/// A new pseudo-terminal: its master and its number.
pub(crate) fn open_master(ptmx: &Path) -> (File, u32) {
    let master = open(ptmx);
    let (unlocked, mut number) = (0, 0);
    let size = libc::winsize { ws_row: 60, ws_col: 120, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: each request gets a pointer to a live value of the type that ioctl_tty(2) names.
    let results = unsafe {
        [
            libc::ioctl(master.as_raw_fd(), libc::TIOCSPTLCK, &unlocked),
            libc::ioctl(master.as_raw_fd(), libc::TIOCGPTN, &mut number),
            libc::ioctl(master.as_raw_fd(), libc::TIOCSWINSZ, &size),
        ]
    };
    assert_eq!(results, [0; 3], "cannot set up {ptmx:?}");
    (master, number)
}

fn open(device: &Path) -> File {
    let mut options = OpenOptions::new();
    options.read(true).write(true).custom_flags(libc::O_NOCTTY);
    options.open(device).unwrap()
}

impl Terminal {
    /// Runs `command` on this machine, with the terminal as its controlling one.
    pub fn spawn(command: Command) -> Self {
        let mut setsid = Command::new("setsid");
        setsid.args(["--ctty", "--wait"]);
        setsid.arg(command.get_program()).args(command.get_args());
        setsid.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        if let Some(dir) = command.get_current_dir() {
            setsid.current_dir(dir);
        }
        let (master, number) = open_master(Path::new("/dev/ptmx"));
        Self::attach(master, Path::new(&format!("/dev/pts/{number}")), setsid)
    }

    /// Runs `command` on a new terminal of the container whose `/dev/pts` is at `pts`. The command
    /// must enter the container, and make the terminal its controlling one there.
    pub fn spawn_in(pts: &Path, command: Command) -> Self {
        let (master, number) = open_master(&pts.join("ptmx"));
        Self::attach(master, &pts.join(number.to_string()), command)
    }

    pub(crate) fn attach(master: File, slave: &Path, mut command: Command) -> Self {
        command.stdin(open(slave)).stdout(open(slave)).stderr(open(slave));
        Self {
            master,
            command: describe(&command),
            process: Process::spawn(command),
            output: Vec::new(),
            seen: 0,
        }
    }

    /// All that was read so far, without carriage returns.
    pub fn screen(&self) -> String {
        String::from_utf8_lossy(&self.output).into_owned()
    }

    /// Waits for `text`, and returns what came between the last expected text and its end.
    #[track_caller]
    pub fn expect(&mut self, text: &str) -> String {
        let start = self.seen;
        self.expect_any(&[text]);
        String::from_utf8_lossy(&self.output[start..self.seen]).into_owned()
    }

    /// Waits for one of `texts`, and returns the one that came first.
    #[track_caller]
    pub fn expect_any<'a>(&mut self, texts: &[&'a str]) -> &'a str {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let unseen = &self.output[self.seen..];
            let end_of = |text: &str| {
                let mut windows = unseen.windows(text.len());
                Some(windows.position(|window| window == text.as_bytes())? + text.len())
            };
            let found = texts.iter().filter_map(|&text| Some((end_of(text)?, text)));
            if let Some((end, text)) = found.min() {
                self.seen += end;
                return text;
            }
            let alive = Instant::now() < deadline && self.read();
            assert!(alive, "{} never showed {texts:?}:\n{}", self.command, self.screen());
        }
    }

    /// Waits for a prompt that hides what is typed, and answers it.
    #[track_caller]
    pub fn answer(&mut self, prompt: &str, answer: &str) -> &mut Self {
        self.expect(prompt);
        self.send_hidden(answer)
    }

    /// Answers a hidden prompt that has been seen already.
    #[track_caller]
    pub fn send_hidden(&mut self, answer: &str) -> &mut Self {
        // Some programs print the prompt first, and drop pending input as they turn the echo off.
        let hidden = eventually(|| !self.echoes());
        assert!(hidden, "the prompt shows what is typed:\n{}", self.screen());
        self.send_line(answer)
    }

    pub fn pid(&self) -> u32 {
        self.process.pid()
    }

    pub fn echoes(&self) -> bool {
        let settings = tcgetattr(&self.master).unwrap();
        settings.local_flags.contains(LocalFlags::ECHO)
    }

    pub fn send_line(&mut self, line: &str) -> &mut Self {
        self.send(format!("{line}\n"))
    }

    pub fn send(&mut self, keys: impl AsRef<[u8]>) -> &mut Self {
        self.master.write_all(keys.as_ref()).unwrap();
        self
    }

    /// Waits for the program to end. The whole screen is the result's `stdout`.
    #[track_caller]
    pub fn finish(&mut self) -> Run {
        let deadline = Instant::now() + PATIENCE;
        while self.read() {
            let in_time = Instant::now() < deadline;
            assert!(in_time, "{} hangs:\n{}", self.command, self.screen());
        }
        Run {
            command: self.command.clone(),
            status: self.process.wait(),
            stdout: self.screen(),
            stderr: String::new(),
        }
    }

    /// Takes in what is there. False once the program has ended and all is read.
    fn read(&mut self) -> bool {
        let running = self.process.is_running();
        let mut waiting = [PollFd::new(self.master.as_fd(), PollFlags::POLLIN)];
        if poll(&mut waiting, 100u8) != Ok(1) {
            return running;
        }
        let mut buffer = [0; 4096];
        match self.master.read(&mut buffer) {
            Ok(length @ 1..) => {
                self.output.extend(buffer[..length].iter().filter(|&&byte| byte != b'\r'));
                true
            }
            // Nobody has the terminal open, which `login` brings about for a moment.
            _ => {
                std::thread::sleep(Duration::from_millis(5));
                running
            }
        }
    }
}
