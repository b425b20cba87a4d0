//! Stacks with the structure of the distros' own, and odd ones.

use std::fs;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use tempfile::TempDir;

use super::edit::{self, Options};
use super::evaluate::Analysis;
use super::stack::Tree;
use super::syntax::{self, Directive};
use super::{marks, wrapper};

pub type Files<'a> = &'a [(&'a str, &'a str)];

pub const DEBIAN: Files<'static> = &[
    (
        "common-auth",
        "auth [success=1 default=ignore] pam_unix.so nullok\nauth requisite pam_deny.so\nauth required pam_permit.so\n",
    ),
    ("common-account", "account required pam_unix.so\n"),
    ("sshd", "# Remote logins\n@include common-auth\n\n@include common-account\n"),
    (
        "login",
        "auth optional pam_faildelay.so delay=1\nauth requisite pam_nologin.so\n@include common-auth\nauth optional pam_group.so\n@include common-account\n",
    ),
    ("su", "auth sufficient pam_rootok.so\n@include common-auth\n@include common-account\n"),
    ("su-l", "auth include su\naccount include su\n"),
    ("sudo", "session required pam_limits.so\n@include common-auth\n"),
];

const UBUNTU: Files<'static> = &[
    (
        "common-auth",
        "auth [success=2 default=ignore] pam_unix.so nullok\nauth [success=1 default=ignore] pam_sss.so use_first_pass\nauth requisite pam_deny.so\nauth required pam_permit.so\nauth optional pam_cap.so\n",
    ),
    ("sshd", "@include common-auth\n"),
    (
        "login",
        "auth requisite pam_nologin.so\nauth required pam_succeed_if.so user != root\n@include common-auth\nauth optional pam_gnome_keyring.so\n",
    ),
    ("su", "auth sufficient pam_rootok.so\n@include common-auth\n"),
    ("sudo", "#%PAM-1.0\n@include common-auth\n"),
];

const FEDORA_SHARED: &str = "auth required pam_env.so\n\
    auth [default=1 ignore=ignore success=ok] pam_usertype.so isregular\n\
    auth [default=1 ignore=ignore success=ok] pam_localuser.so\n\
    auth sufficient pam_unix.so nullok\n\
    auth [default=1 ignore=ignore success=ok] pam_usertype.so isregular\n\
    auth sufficient pam_sss.so forward_pass\n\
    auth required pam_deny.so\n\
    account required pam_unix.so\n";

const FEDORA: Files<'static> = &[
    ("system-auth", FEDORA_SHARED),
    ("password-auth", FEDORA_SHARED),
    ("postlogin", "session optional pam_umask.so\n"),
    (
        "sshd",
        "auth substack password-auth\nauth include postlogin\naccount include password-auth\n",
    ),
    ("login", "auth substack system-auth\nauth include postlogin\n"),
    (
        "su",
        "auth required pam_env.so\nauth sufficient pam_rootok.so\nauth substack system-auth\nauth include postlogin\n",
    ),
    ("sudo", "auth       include      system-auth\naccount include system-auth\n"),
];

const ARCH: Files<'static> = &[
    (
        "system-auth",
        "auth required pam_faillock.so preauth\n-auth [success=2 default=ignore] pam_systemd_home.so\nauth [success=1 default=bad] pam_unix.so nullok\nauth [default=die] pam_faillock.so authfail\nauth optional pam_permit.so\nauth required pam_env.so\nauth required pam_faillock.so authsucc\n",
    ),
    (
        "system-login",
        "auth required pam_shells.so\nauth requisite pam_nologin.so\nauth include system-auth\n",
    ),
    ("system-remote-login", "auth include system-login\n"),
    ("sshd", "auth include system-remote-login\n"),
    ("login", "auth requisite pam_nologin.so\nauth include system-login\n"),
    ("su", "auth sufficient pam_rootok.so\nauth required pam_unix.so\n"),
    ("sudo", "auth\t\tinclude\t\tsystem-auth\n"),
];

pub fn tree(files: Files<'_>) -> (TempDir, Tree) {
    let directory = TempDir::new().unwrap();
    for (name, text) in files {
        fs::write(directory.path().join(name), text).unwrap();
    }
    let tree = Tree::new(directory.path().into(), Vec::new());
    (directory, tree)
}

/// The service's file once it is protected, after checking that this can be repeated and undone.
fn protect(tree: &Tree, service: &str, options: &Options) -> Result<String, String> {
    let file = tree.own_file(service);
    let text = edit::protect(tree, service, options).map_err(|error| error.message)?.unwrap();
    let protected = wrapper::added_to(tree).with(&file, text.clone());
    assert_eq!(edit::protect(&protected, service, options).unwrap(), None);
    assert_eq!(edit::unprotect(&protected, &file, &text), fs::read(&file).ok());
    Ok(String::from_utf8_lossy(&text).into())
}

fn rules(text: &str) -> Vec<&str> {
    let rules = text.lines().filter_map(|line| line.split('#').next());
    rules.map(str::trim).filter(|rule| !rule.is_empty()).collect()
}

fn protect_text(text: &str) -> Result<String, String> {
    let (_directory, tree) = tree(&[("shared", FEDORA_SHARED), ("app", text)]);
    protect(&tree, "app", &Options::default())
}

#[test]
fn every_stock_stack_takes_the_module_with_every_option() {
    for files in [DEBIAN, UBUNTU, FEDORA, ARCH] {
        let (_directory, tree) = tree(files);
        for except_groups in [vec![], vec!["deploy".into(), "domain admins".into()]] {
            let mut options = Options { except_groups, ..Options::default() };
            for service in ["sshd", "login", "su", "sudo"] {
                for one_prompt in [false, true] {
                    protect(&tree, service, &Options { one_prompt, ..options.clone() }).unwrap();
                }
            }
            options.with_key = true;
            protect(&tree, "sshd", &options).unwrap();
        }
    }
}

#[test]
fn a_wrong_password_never_reaches_the_module() {
    for files in [DEBIAN, UBUNTU, ARCH, FEDORA] {
        let (_directory, tree) = tree(files);
        for service in ["sshd", "login", "su", "sudo"] {
            let text = protect(&tree, service, &Options::default()).unwrap();
            let tree = wrapper::added_to(&tree).with(&tree.own_file(service), text.into());
            assert!(!Analysis::of(&tree.stack(service).unwrap()).asks_strangers, "{files:?}");
        }
    }
}

#[test]
fn an_include_with_roots_way_in_stays_and_one_of_every_type_keeps_the_others() {
    let (_directory, tree) = tree(DEBIAN);
    let text = protect(&tree, "su-l", &Options::default()).unwrap();
    assert_eq!(rules(&text)[0], "auth include su");
    let text = protect_text("@include shared").unwrap();
    assert_eq!(rules(&text)[..2], ["auth substack shared", "account include shared"]);
}

#[test]
fn an_include_that_ends_early_becomes_a_substack_and_jumps_over_it_are_recounted() {
    let text = "auth [success=7 default=ignore] pam_krb5.so\nauth include shared\nauth optional pam_cap.so\n";
    let expected = [
        "auth [success=1 default=ignore] pam_krb5.so",
        "auth substack shared",
        "auth optional pam_cap.so",
        "auth substack tfa-wrapper",
        "auth required pam_tfa.so",
    ];
    assert_eq!(rules(&protect_text(text).unwrap()), expected);
}

#[test]
fn a_sufficient_password_is_made_to_lead_to_the_module() {
    let expected = [
        "auth [success=1 new_authtok_reqd=1 default=ignore] pam_unix.so nullok",
        "auth requisite pam_deny.so",
        "auth required pam_permit.so",
        "auth substack tfa-wrapper",
        "auth required pam_tfa.so",
    ];
    assert_eq!(rules(&protect_text("auth sufficient pam_unix.so nullok").unwrap()), expected);
    let either = protect_text("auth sufficient pam_sss.so\nauth required pam_unix.so\n").unwrap();
    assert!(!either.contains("pam_deny"), "{either}");
}

#[test]
fn a_stack_that_cannot_be_proven_is_refused_with_the_cause() {
    for (text, cause) in [
        ("auth required pam_permit.so\n", "without the password"),
        ("auth sufficient pam_wheel.so trust\nauth required pam_unix.so\n", "pam_wheel.so success"),
        ("auth required pam_homegrown.so\n", "does not know pam_homegrown.so"),
        ("auth required pam_deny.so\n", "no login could pass"),
        ("auth required pam_unix.so\nauth required pam_deny.so\n", "because of pam_deny.so at"),
        ("account required pam_unix.so\n", "no auth rules"),
        (
            "auth sufficient pam_tfa.so\nauth required pam_unix.so\n",
            "app:1 names the module already",
        ),
        ("auth [success=2 default=ignore] pam_krb5.so\nauth include shared\n", "line 1 jumps"),
        ("auth required pam_unix.so\r\n", "app:1: the line holds a carriage return"),
        ("\nauth include app\n", "app:2: including \"app\" makes a loop"),
        ("auth substack gone\n", "\"gone\" does not exist"),
        ("auth required pam_unix.so \\\n", "ends after a backslash"),
        ("auth required \\\n# why\n pam_unix.so\n", "follows the backslash"),
        ("auth [success=0] pam_unix.so\n", "not a valid control"),
        ("auth [success=ok pam_unix.so\n", "not closed"),
        ("auht required pam_unix.so\n", "not a type"),
        ("auth required\n", "no module"),
        ("auth include /dev/zero\n", "not a regular file"),
        (&format!("#{}\n", "x".repeat(1100)), "longer than"),
        (&"auth include shared\n".repeat(100), "over 500 rules"),
    ] {
        let error = protect_text(text).unwrap_err();
        assert!(error.contains(cause), "{text:?}: {error}");
    }
}

#[test]
fn continuations_tabs_brackets_and_a_dash_are_read_as_libpam_reads_them() {
    let text =
        b"-AUTH\t[success = ok \\ \n default=die]\t/lib/pam_x.so [a \\] b]c d\\\n e # f \\\nnext";
    let lines = syntax::lines(text);
    assert_eq!(lines.iter().map(|line| line.number).collect::<Vec<_>>(), [1, 4]);
    let Ok(Some(Directive::Call(call))) = lines[0].auth() else {
        panic!("{:?}", lines[0].auth());
    };
    assert_eq!(call.control.to_string(), "[success=ok default=die]");
    assert_eq!(call.module, "pam_x.so");
    assert_eq!(call.arguments, ["a ] b", "c", "d", "e"]);
}

#[test]
fn unprotect_keeps_later_edits_even_on_a_line_that_protect_changed() {
    let original = "auth  Sufficient pam_unix.so nullok # local\nauth required pam_deny.so\n";
    let edit = |text: &str| {
        format!("# mine\n{}session optional pam_motd.so\n", text.replace(" nullok", ""))
    };
    let edited = edit(&protect_text(original).unwrap());
    assert_eq!(marks::undo(edited.as_bytes()), edit(original).as_bytes());
}

#[test]
fn a_jump_that_the_admin_put_over_the_module_still_lands_after_unprotect() {
    let (_directory, tree) = tree(DEBIAN);
    let jump = "auth [success=1 default=ignore] pam_access.so\nauth required pam_tfa";
    let edited = protect(&tree, "sshd", &Options::default()).unwrap();
    let edited = edited.replace("auth required pam_tfa", jump);
    let file = tree.own_file("sshd");
    let restored = tree.with(&file, edit::unprotect(&tree, &file, edited.as_bytes()).unwrap());
    assert_eq!(restored.mentions().unwrap(), []);
    let stack = restored.stack("sshd").unwrap();
    assert_eq!(stack.jump(stack.rules.len() - 2, 1), Some(stack.rules.len()));
    assert!(!wrapper::is_needed(&restored, &tree.own_file("tfa-wrapper")));
    assert!(Analysis::of(&stack).without_password().is_none());
}

#[test]
fn the_distros_own_file_is_copied_and_the_copy_goes_unless_it_was_edited() {
    let ((own, _), (vendor, _)) = (tree(&[]), tree(DEBIAN));
    let tree = Tree::new(own.path().into(), vec![vendor.path().into()]);
    let edited = protect(&tree, "sudo", &Options::default()).unwrap() + "# mine\n";
    let kept = edit::unprotect(&tree, &tree.own_file("sudo"), edited.as_bytes()).unwrap();
    assert_eq!(kept, b"session required pam_limits.so\n@include common-auth\n# mine\n");
}

fn any_file() -> impl Strategy<Value = Vec<u8>> {
    let rule = "-?auth[ \t]{1,2}(\\\\\n)?(required|requisite|sufficient|optional|\\[success=(1|2|done) default=(ignore|die)\\]) \
                pam_(unix|unix|sss|deny|env|rootok)\\.so( \\\\\n nullok| \\[a b\\]| # é)?";
    let line = prop_oneof![
        8 => rule.prop_map(String::into_bytes),
        2 => "(auth include|auth substack|@include) (shared|login|single|empty)|session optional pam_motd.so| ?".prop_map(String::into_bytes),
        1 => Just(b"# caf\xe9 \\".to_vec()),
    ];
    (prop::collection::vec(line, 1..6), any::<bool>()).prop_map(|(lines, last_newline)| {
        [lines.join(&b'\n'), vec![b'\n'; usize::from(last_newline)]].concat()
    })
}

proptest! {
    #![proptest_config(Config {
        rng_seed: RngSeed::Fixed(4),
        failure_persistence: None,
        cases: 600,
        ..Config::default()
    })]

    #[test]
    fn unprotect_restores_every_byte_of_any_file_that_protect_takes(
        text in any_file(),
        mode in 0..4,
        except_groups in prop::collection::vec("[a-z]{3}", 0..2),
    ) {
        let (directory, tree) = tree(&[
            ("shared", FEDORA_SHARED),
            ("system-auth", FEDORA_SHARED),
            ("login", "auth include system-auth\nsession optional pam_motd.so\n"),
            ("single", "auth required pam_unix.so\n"),
            ("empty", ""),
        ]);
        fs::write(directory.path().join("app"), &text).unwrap();
        let _ = protect(&tree, "app", &Options { with_key: mode == 0, one_prompt: mode == 1, except_groups });
        let on_trial = marks::with_trial_rule(&text, "session optional pam_permit.so");
        prop_assert!(text.is_empty() || marks::without_trial_rule(&on_trial) == text);
    }

    #[test]
    fn no_bytes_make_the_parser_or_the_undoing_panic(
        pieces in prop::collection::vec(prop_oneof![
            "auth |@include |required |pam_tfa.so| # tfactl protect: (was |added|replaces )|[\\[\\]\\\\#\n\r\t =]".prop_map(String::into_bytes),
            any::<[u8; 1]>().prop_map(Vec::from),
        ], 0..30),
    ) {
        let text = pieces.concat();
        let lines = syntax::lines(&text);
        prop_assert_eq!(lines.iter().map(|line| line.span.len()).sum::<usize>(), text.len());
        lines.iter().for_each(|line| drop(line.auth()));
        prop_assert!(marks::undo(&text).len() <= text.len());
        marks::neutralize(&text);
    }
}
