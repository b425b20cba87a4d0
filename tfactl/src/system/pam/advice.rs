//! What to tell the admin about a stack. A command is advised only if it would work.

use super::options::Options;
use super::role::Role;
use super::stack::{Stack, Tree};
use super::{FORWARD_PASS, MODULE, edit};

/// Returns the advice for a service whose program cannot show a second prompt.
pub fn one_prompt(tree: &Tree, service: &str) -> String {
    let current = Options::of(&tree.stack(service).unwrap_or_default());
    let options = Options { one_prompt: true, with_key: false, ..current };
    match command(tree, service, &options) {
        Some(command) => {
            format!("Have its users type the code straight after the password. Run: {command}")
        }
        None => format!(
            "Give {} rules of its own that check the password, and include no file that has the \
             module.\nTo take a code straight after the password, put this ahead of them:\n    \
             auth requisite {MODULE} {FORWARD_PASS}",
            tree.own_file(service).display(),
        ),
    }
}

/// Returns the advice for a service in which `protect` placed the module after the password, but
/// not the wrapper. `None` for any other service.
pub fn add_wrapper(tree: &Tree, service: &str, stack: &Stack) -> Option<String> {
    let (place, _) = stack.calls(Role::Factor).next()?;
    let ours = place.file == tree.own_file(service) && edit::is_marked(tree, place);
    (ours && edit::lacks_wrapper(stack)).then(|| {
        match command(tree, service, &Options::of(stack)) {
            Some(command) => format!("Run: {command}"),
            None => "tfactl cannot rewrite this stack. pam_tfa(8) has the rules to write.".into(),
        }
    })
}

fn command(tree: &Tree, service: &str, options: &Options) -> Option<String> {
    edit::protect(tree, service, options).ok()?.map(|_| options.command(service))
}
