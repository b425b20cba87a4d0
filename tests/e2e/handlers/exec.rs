//! The `exec` action.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tfa_tests::{Rig, Status, run, wait_until};

use super::{AWKWARD, assert_fails, handler, is_exempt, reconfigure};

const ASK: &str = "{ action = 'ask', message = 'Code: ' }";

/// Runs the rig's file `script`, with the rig's directory as `$1`.
fn exec(script: &str, timeout: &str) -> String {
    format!(
        "{{ action = 'exec', command = ['/bin/sh', '{{dir}}/{script}', '{{dir}}'], \
            timeout = '{timeout}' }}"
    )
}

fn read(rig: &Rig, file: &str) -> String {
    fs::read_to_string(rig.path(file)).unwrap()
}

/// Waits for the end of the process whose number is in the rig's `file`.
#[track_caller]
fn assert_ends(rig: &Rig, file: &str) {
    let stat = format!("/proc/{}/stat", read(rig, file).trim());
    wait_until("the process has ended", || {
        fs::read_to_string(&stat).map_or(true, |stat| stat.contains(") Z "))
    });
}

#[test]
fn a_program_gets_the_request_and_may_store_ask_and_verify() {
    let prepare = format!(
        "{{ action = 'set', field = 'a', value = 'kept' }},
         {{ action = 'set', field = 'b', value = 'old' }}, {}",
        exec("prepare", "60s")
    );
    let rig = Rig::with_config(&handler(&prepare, &exec("verify", "60s")));
    let asks = r#"{"storage": {"b": "new"}, "message": "{user}? "}"#;
    rig.write("prepare", format!("cat >$1/first; echo '{asks}'"));
    rig.write("verify", r#"cat /dev/stdin >$1/second; echo '{"verified": true}'"#);
    super::set(&rig, "alice", "room=7");
    let login = rig.pam("alice").rhost("192.0.2.1").ruser("bob").tty("ssh");
    let outcome = login.answers(&[AWKWARD]);
    assert_eq!(outcome.prompts, ["{user}? "]);
    assert_eq!(outcome.status, Status::Success);

    let request = |file| serde_json::from_str::<Value>(&read(&rig, file)).unwrap();
    let mut expected = json!({
        "event": "prepare", "user": "alice", "ruser": "bob", "service": "test",
        "rhost": "192.0.2.1", "host": nix::unistd::gethostname().unwrap().to_str(), "tty": "ssh",
        "ssh_key": null, "account": { "room": "7" }, "storage": { "a": "kept", "b": "old" },
        "response": null,
    });
    assert_eq!(request("first"), expected);
    expected["event"] = "verify".into();
    expected["storage"]["b"] = "new".into();
    expected["response"] = AWKWARD.into();
    assert_eq!(request("second"), expected);
}

#[test]
fn only_verified_true_in_verify_passes() {
    let prepare = format!("{}, {ASK}", exec("prepare", "60s"));
    let rig = Rig::with_config(&handler(&prepare, &exec("verify", "60s")));
    rig.write("prepare", r#"echo '{"verified": true}'"#);
    for output in ["", "{}", r#"{"verified": false}"#] {
        rig.write("verify", format!("echo '{output}'"));
        assert_eq!(rig.login("alice", "1"), Status::AuthErr, "{output}");
    }
    assert_eq!(rig.account("alice").failures, 3);
}

#[test]
fn a_program_gets_none_of_the_daemons_variables_directory_or_descriptors() {
    let prepare = exec("look", "60s") + ", { action = 'allow' }";
    let builder = Rig::builder().env("DAEMONS_OWN", "1");
    let rig = builder.config(&handler(&prepare, "")).start();
    let script = "cd $1; cat /proc/$$/environ >env; echo $OLDPWD >cwd; exec ls /proc/self/fd >fd";
    rig.write("look", script);
    assert!(is_exempt(rig.pam("alice")));
    let path = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
    assert_eq!(read(&rig, "env"), format!("LANG=C.UTF-8\0PATH={path}\0"));
    assert_eq!(read(&rig, "cwd"), "/\n");
    // Whatever started the tests may have left descriptors open, which every child has.
    let mut ls = Command::new("ls");
    ls.arg("/proc/self/fd").env_clear();
    assert_eq!(read(&rig, "fd"), run(ls, "").ok().stdout);
}

#[test]
fn a_value_is_one_argument_and_never_an_option() {
    let config = |before: &str| {
        let command = format!("['/bin/sh', '{{dir}}/keep', '{{dir}}', {before} '{{ruser}}']");
        let prepare = format!("{{ action = 'exec', command = {command} }}, {{ action = 'allow' }}");
        handler(&prepare, "")
    };
    let rig = Rig::with_config(&config(""));
    rig.write("keep", r#"cd $1; shift; printf '<%s>' "$@" >arguments"#);
    assert!(is_exempt(rig.pam("alice").ruser(AWKWARD)));
    assert_eq!(read(&rig, "arguments"), format!("<{AWKWARD}>"));
    assert_fails(&rig, rig.pam("alice").ruser("-x"), "exec", "an option");

    reconfigure(&rig, &config("'--',"));
    assert!(is_exempt(rig.pam("alice").ruser("-x")));
    assert_eq!(read(&rig, "arguments"), "<--><-x>");
}

#[test]
fn a_program_that_fails_crashes_or_prints_junk_refuses_and_is_not_quoted() {
    let rig = Rig::with_config(&handler(ASK, &exec("verify", "60s")));
    let yes = r#"echo '{"verified": true}'"#;
    for (script, cause) in [
        (&*format!("{yes}; cat >&2; exit 3"), "exit status: 3"),
        (&format!("{yes}; kill -SEGV $$"), "SIGSEGV"),
        (&format!("{yes}; echo the-answer"), "must print nothing, or"),
        ("cat", "must print nothing, or"),
        ("printf '\\377'", "must print nothing, or"),
        ("yes", "more than 64 KiB"),
    ] {
        rig.write("verify", format!("ulimit -c 0; {script}"));
        rig.tfactl(&["unlock", "alice"]).ok();
        assert_fails(&rig, rig.pam("alice"), "exec", cause);
    }
    let absent = "{ action = 'exec', command = ['{dir}/absent'] }";
    reconfigure(&rig, &handler(ASK, absent));
    assert_fails(&rig, rig.pam("alice"), "exec", "No such file");
    assert!(!rig.log().contains("the-answer"));
}

#[test]
fn a_storage_field_that_a_program_left_out_or_empty_matches_no_answer() {
    let prepare = format!("{}, {ASK}", exec("prepare", "60s"));
    let rig = Rig::with_config(&handler(&prepare, "{ action = 'compare', field = 'code' }"));
    for output in ["{}", r#"{"storage": {"code": ""}}"#] {
        rig.write("prepare", format!("echo '{output}'"));
        assert_fails(&rig, rig.pam("alice"), "compare", "{storage.code} has no value");
        assert_eq!(rig.login("alice", ""), Status::AuthErr);
    }
}

#[test]
fn the_timeout_ends_the_whole_process_group() {
    let rig = Rig::with_config(&handler(ASK, &exec("verify", "2s")));
    let script = "trap '' TERM; sleep 1000 & echo $! >$1/child; echo $$ >$1/parent; exec >&-; wait";
    rig.write("verify", script);
    assert_fails(&rig, rig.pam("alice"), "exec", "did not finish within 2s");
    assert_ends(&rig, "child");
    assert_ends(&rig, "parent");
}

#[test]
fn a_child_that_keeps_the_output_open_is_ended_and_not_waited_for() {
    let rig = Rig::with_config(&handler(ASK, &exec("verify", "120s")));
    let script = r#"sleep 1000 & echo $! >$1/child; echo '{"verified": true}'"#;
    rig.write("verify", script);
    assert_eq!(rig.login("alice", "1"), Status::Success);
    assert_ends(&rig, "child");
}
