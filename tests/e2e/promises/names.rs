//! Verbs, flags, configuration keys and module arguments.

use tfa_tests::{Rig, Status, product, run};

use super::{Facts, promised, tfactl};

/// The flags that `--help` lists.
fn listed(help: &str) -> impl Iterator<Item = &str> {
    let entries = help.lines().filter(|line| line.starts_with("  "));
    entries.flat_map(|line| {
        let words = line.split_whitespace().map(|it| it.trim_end_matches(','));
        words.take_while(|word| word.starts_with('-') && word.len() > 1)
    })
}

#[test]
fn every_verb_and_flag_is_still_there() {
    let rig = Rig::builder().build();
    let help = tfactl(&rig, "--help").ok().stdout;
    let verbs = (help.lines().skip_while(|line| *line != "Commands:"))
        .take_while(|line| !line.starts_with("  help"))
        .filter_map(|line| line.strip_prefix("  ")?.split(' ').next())
        .filter(|verb| !verb.is_empty());

    let mut facts = Facts::default();
    for verb in verbs.chain(["register", "deregister"]) {
        let help = tfactl(&rig, &format!("{verb} --help")).ok().stdout;
        facts.0.extend(listed(&help).map(|flag| format!("tfactl {verb} {flag}")));
    }
    let mut tfad = rig.command(product::tfad());
    tfad.arg("--help");
    let help = run(tfad, "").ok().stdout;
    facts.0.extend(listed(&help).map(|flag| format!("tfad {flag}")));
    facts.keep("flags.txt");
}

#[test]
fn a_configuration_with_every_key_still_loads() {
    let rig = Rig::builder().build();
    let file = promised("tfad.toml");
    rig.tfactl(&["check", file.to_str().unwrap()]).ok();
}

#[test]
fn every_module_argument_is_still_taken() {
    let rig = Rig::with_config("unenrolled = 'allow'");
    let arguments = std::fs::read_to_string(promised("module-arguments.txt")).unwrap();
    for argument in arguments.lines() {
        let login = rig.pam("alice").args(argument);
        let login = login.pam_env("SSH_AUTH_INFO_0", "publickey ssh-ed25519 AAAA");
        let mut login = login.begin();
        if login.next_prompt().is_some() {
            login.answer("password");
        }
        assert_eq!(login.finish().status, Status::Ignore, "{argument}");
    }
}
