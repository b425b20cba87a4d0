//! A process that lives long, and loads and unloads the module for each login.

use std::process::Command;

use tfa_tests::{Rig, Status, product, run};

const SECRET_WORD: &str = r#"
    [[handler]]
    name = "secret word"
    prepare = [
      { action = "set", field = "secret", value = "lemon" },
      { action = "ask", message = "Word? " },
    ]
    verify = [{ action = "compare", field = "secret" }]"#;

/// Runs `threads` times `logins` transactions that all end in `status`.
#[track_caller]
fn expect_no_leak(rig: &Rig, threads: usize, logins: usize, status: i32) {
    let mut cc = Command::new("cc");
    cc.arg("-o").arg(rig.path("reloader"));
    cc.arg(product::source("tests/e2e/faults/reloader.c"));
    cc.args(["-pthread", "-lpam"]);
    run(cc, "").ok();
    rig.write("pam.d/other", format!("auth required {}\n", rig.module()));

    let mut reloader = rig.command(rig.path("reloader"));
    // Blocks in a thread's cache would count as being in use.
    reloader.env("GLIBC_TUNABLES", "glibc.malloc.tcache_count=0:glibc.malloc.arena_max=1");
    reloader.args([threads.to_string(), logins.to_string(), status.to_string()]);
    let ended = run(reloader, "").ok();
    let [before, after] = [0, 1].map(|at| ended.json()[at].clone());
    for resource in ["threads", "descriptors", "mappings"] {
        assert_eq!(after[resource], before[resource], "{ended}");
    }
    assert_eq!(after["module_mappings"], 0, "{ended}");
    // The smallest block has 32 bytes, so this is far less than one for each login.
    let grown = after["heap"].as_i64().unwrap() - before["heap"].as_i64().unwrap();
    assert!(grown < (threads * logins * 8) as i64, "{ended}");
}

#[test]
fn a_thousand_loads_and_unloads_leak_nothing() {
    expect_no_leak(&Rig::with_config(SECRET_WORD), 1, 1000, 0);
}

#[test]
fn loads_and_unloads_from_several_threads_leak_nothing_on_the_bus_or_without_a_daemon() {
    let rig = Rig::builder().config(SECRET_WORD).bus_only().start();
    expect_no_leak(&rig, 4, 125, 0);
    rig.kill();
    expect_no_leak(&rig, 4, 125, 9);
}

#[test]
fn the_module_catches_a_panic_with_an_unwinder_of_its_own() {
    const PAM_ABORT: i32 = 26;
    let mut libraries = Command::new("ldd");
    libraries.arg(product::module());
    assert!(!run(libraries, "").ok().stdout.contains("libgcc_s"));

    let rig = Rig::builder().build();
    let attempt = rig.pam("alice").process_env("LD_PRELOAD", rig.shim("no_clock"));
    let mut login = attempt.begin();
    assert_eq!(login.finish().status, Status::Other(PAM_ABORT));
    assert_eq!(login.stray_output(), "");
}
