//! The manual page: one page for all verbs, made from their `--help`.

use clap::{Arg, Command};
use clap_mangen::roff::{Inline, Roff, bold, italic, roman};
use tfad_api::paths;

const DESCRIPTION: &str = "tfactl registers the devices that give a second factor, turns the \
    factor on for PAM services, and shows what tfad(8) decided. USER defaults to the caller, \
    which under sudo is root. Root may do everything; what others may do is decided by \
    self_service in tfad.toml(5), and by polkit.";

const STATUSES: [(&str, &str); 4] = [
    ("0", "Yes, or done."),
    ("1", "No: from registered, try, check and doctor."),
    ("2", "Wrong usage."),
    ("3", "Failure."),
];

const FILES: [(&str, &str); 3] = [
    (paths::CONFIG, "The configuration."),
    (paths::STATE_DIR, "The registry, its key and the override files."),
    (paths::SOCKET, "Where tfad is tried first. The system bus is second."),
];

pub fn render(mut command: Command) -> String {
    command.build();
    let source = format!("tfa {}", command.get_version().unwrap_or_default());
    let mut page = Roff::new();
    page.control("TH", ["TFACTL", "8", "\"\"", &source, "System Administration"]);
    page.control("nh", []).control("ad", ["l"]);
    page.control("SH", ["NAME"]);
    page.text([roman("tfactl - manage the second factor for logins")]);
    page.control("SH", ["SYNOPSIS"]);
    page.text([bold("tfactl"), roman(" [OPTIONS] COMMAND [ARGUMENTS]")]);
    page.control("SH", ["DESCRIPTION"]).text([roman(DESCRIPTION)]);
    page.control("SH", ["OPTIONS"]);
    for argument in command.get_arguments() {
        describe_argument(&mut page, argument);
    }
    page.control("SH", ["COMMANDS"]);
    for verb in command.get_subcommands_mut() {
        if !verb.is_hide_set() && verb.get_name() != "help" {
            describe_verb(&mut page, "", verb);
        }
    }
    for (heading, entries) in [("EXIT STATUS", &STATUSES[..]), ("FILES", &FILES)] {
        page.control("SH", [heading]);
        for (term, meaning) in entries {
            page.control("TP", []).text([bold(*term)]).text([roman(*meaning)]);
        }
    }
    page.control("SH", ["SEE ALSO"]);
    page.text([roman("tfad(8), pam_tfa(8), tfad.toml(5), polkit(8)")]);
    page.render()
}

fn describe_verb(page: &mut Roff, parent: &str, verb: &mut Command) {
    let name = format!("{parent}{}", verb.get_name());
    page.control("SS", [name.as_str()]);
    let usage = verb.render_usage().to_string();
    for line in usage.trim_start_matches("Usage:").lines() {
        page.text([bold(line.trim())]).control("br", []);
    }
    let about = verb.get_long_about().or(verb.get_about());
    for paragraph in about.map(ToString::to_string).unwrap_or_default().split("\n\n") {
        page.control("PP", []).text([roman(sentence(paragraph))]);
    }
    for alias in verb.get_visible_aliases() {
        page.text([roman("Also called "), bold(alias), roman(".")]);
    }
    let own = |argument: &&Arg| !argument.is_global_set() && argument.get_id() != "help";
    for argument in verb.get_arguments().filter(own) {
        describe_argument(page, argument);
    }
    if let Some(example) = verb.get_after_help() {
        page.control("PP", []).control("nf", []);
        page.text([roman(example.to_string())]).control("fi", []);
    }
    for verb in verb.get_subcommands_mut().filter(|verb| verb.get_name() != "help") {
        describe_verb(page, &format!("{name} "), verb);
    }
}

fn describe_argument(page: &mut Roff, argument: &Arg) {
    if argument.is_hide_set() {
        return;
    }
    let help = argument.get_long_help().or(argument.get_help());
    let mut help = sentence(&help.map(ToString::to_string).unwrap_or_default());
    let mut term: Vec<Inline> = Vec::new();
    term.extend(argument.get_short().map(|short| bold(format!("-{short}, "))));
    term.extend(argument.get_long().map(|long| bold(format!("--{long} "))));
    if argument.get_action().takes_values() {
        term.push(italic(argument.get_value_names().unwrap_or_default().join(" ")));
        let values = argument.get_possible_values();
        let values: Vec<&str> = values.iter().map(|value| value.get_name()).collect();
        if !values.is_empty() {
            help += &format!(" One of: {}.", values.join(", "));
        }
        if let [default] = argument.get_default_values() {
            help += &format!(" Default: {}.", default.display());
        }
    }
    page.control("TP", []).text(term).text([roman(help)]);
}

/// Ends `text` with a full stop, which clap drops from a summary.
fn sentence(text: &str) -> String {
    format!("{}.", text.trim_end().trim_end_matches('.'))
}
