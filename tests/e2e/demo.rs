//! `make demo`.

use std::fs;
use std::process::Command;

use tfa_tests::qr::{Theme, scan, without_colours};
use tfa_tests::{Device, Terminal, product, run, wait_until};

fn demo() -> Command {
    let mut demo = Command::new(env!("CARGO_BIN_EXE_tfa-demo"));
    demo.env("TFA_BUILD_DIR", product::dir());
    demo
}

#[test]
#[ignore = "needs root"]
fn without_a_terminal_the_demo_runs_by_itself() {
    let shown = run(demo(), "").ok().says("\nLogged in as alice");
    let shown = shown.says("Permission denied").says("used-code").stdout;
    assert!(!shown.contains('\x1b'), "{shown}");
}

#[test]
#[ignore = "needs root"]
fn at_a_terminal_the_demo_takes_codes_from_a_phone_and_forgives_a_typo() {
    let mut terminal = Terminal::spawn(demo());
    let screen = terminal.expect("computed: ");
    let plain = without_colours(&screen);
    let phone = Device::from_uri(&scan(&plain, Theme::Dark).expect("no QR code"));
    terminal.send_line(&phone.wrong_code()).expect("computed: ");
    terminal.send_line(&phone.code()).expect("computed: ");
    terminal.send_line("").finish().ok().says("\nLogged in as alice");
}

#[test]
#[ignore = "needs root"]
fn the_throwaway_host_ends_with_a_program_that_is_killed() {
    let mut terminal = Terminal::spawn(demo());
    terminal.expect("computed: ");
    let mut family = vec![terminal.pid().to_string()];
    for at in 0.. {
        let Some(parent) = family.get(at) else { break };
        let mut pgrep = Command::new("pgrep");
        pgrep.args(["--parent", parent]);
        family.extend(run(pgrep, "").stdout.lines().map(str::to_owned));
    }
    // The demo, the host's keeper and its process 1, the bus, tfad, sshd and tfactl.
    assert!(family.len() >= 7, "{family:?}");

    drop(terminal);
    let runs = |pid: &String| fs::read_link(format!("/proc/{pid}/exe")).is_ok();
    wait_until("the host's processes are gone", || !family.iter().any(runs));
}
