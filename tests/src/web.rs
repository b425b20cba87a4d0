//! `tfa-web` beside a rig or a throwaway host, and the receiver of a handler's pushes.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver};

use serde_json::Value;

use crate::process::{Capture, expect_line};
use crate::{Host, PATIENCE, Process, Rig, product, wait_until};

/// A running `tfa-web`, on this machine's loopback.
pub struct Web {
    pub port: u16,
    log: Capture,
    _process: Process,
}

impl Web {
    #[track_caller]
    pub fn beside(rig: &Rig) -> Self {
        Self::start(Self::command(rig))
    }

    /// The command that [`beside`](Self::beside) runs.
    pub fn command(rig: &Rig) -> Command {
        let mut command = rig.command(product::dir().join("tfa-web"));
        command.arg("--socket").arg(rig.socket());
        command
    }

    /// Installs it on the host, and runs it there as its own user.
    #[track_caller]
    pub fn on(host: &Host) -> Self {
        host.sh("make --silent -C /run/host/source install-web PROFILE=debug CARGO_TARGET_DIR=/run/host/target
             id tfa-web >/dev/null 2>&1 || useradd --system --shell /usr/sbin/nologin tfa-web")
            .ok();
        let mut command = host.command_on_our_network("setpriv");
        command.args(["--reuid=tfa-web", "--regid=tfa-web", "--clear-groups", "tfa-web"]);
        Self::start(command)
    }

    #[track_caller]
    pub fn start(mut command: Command) -> Self {
        let log = Capture::new();
        command.stdin(Stdio::null()).stdout(log.writer()).stderr(log.writer());
        let mut process = Process::spawn(command);
        let mut port = None;
        wait_until("tfa-web listens", || {
            assert!(process.is_running(), "tfa-web has ended:\n{}", log.text());
            let said = log.text();
            let line = said.split_inclusive('\n').find(|line| line.contains(": serving "));
            port = line.and_then(|line| line.strip_suffix('\n')?.rsplit(':').next()?.parse().ok());
            port.is_some()
        });
        Self { port: port.unwrap(), log, _process: process }
    }

    pub fn log(&self) -> String {
        self.log.text()
    }

    #[track_caller]
    pub fn expect_log(&self, text: &str) -> String {
        expect_line(text, || self.log())
    }
}

/// The first link in a prompt or a message.
#[track_caller]
pub fn link_in(text: &str) -> String {
    let link = text.split_whitespace().find(|word| word.contains("://"));
    link.unwrap_or_else(|| panic!("no link in {text:?}")).into()
}

/// The number in a prompt, for the link that was sent.
#[track_caller]
pub fn number_in(prompt: &str) -> String {
    let Some((_, rest)) = prompt.split_once("the number ") else {
        panic!("no number in {prompt:?}")
    };
    rest.chars().take_while(char::is_ascii_digit).collect()
}

/// Takes the JSON that webhooks post to it.
pub struct Inbox {
    pub url: String,
    received: Receiver<Value>,
}

impl Inbox {
    pub fn on(listener: TcpListener) -> Self {
        let url = format!("http://{}/", listener.local_addr().unwrap());
        let (sender, received) = mpsc::channel();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let mut request = BufReader::new(&stream);
                let head = request.by_ref().lines().map_while(Result::ok);
                let head = Vec::from_iter(head.take_while(|line| !line.is_empty()));
                let length = head.iter().find_map(|line| {
                    line.to_lowercase().strip_prefix("content-length: ")?.parse().ok()
                });
                let body = serde_json::from_reader(request.take(length.unwrap_or(0)));
                // It is there before the webhook returns, and so before the prompt.
                let _ = sender.send(body.unwrap_or_default());
                let _ = stream.write_all(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n");
            }
        });
        Self { url, received }
    }

    #[track_caller]
    pub fn next(&self) -> Value {
        self.received.recv_timeout(PATIENCE).expect("nothing was pushed")
    }

    pub fn is_empty(&self) -> bool {
        self.received.try_recv().is_err()
    }
}
