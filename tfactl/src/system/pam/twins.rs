//! Programs that choose between two services. Whoever runs one can choose the weaker stack.

use std::path::PathBuf;

use super::evaluate::Analysis;
use super::stack::Tree;

/// The usual service, and its twin for a login shell: `sudo -i`, `su -`.
pub const TO_ROOT: [[&str; 2]; 2] = [["su", "su-l"], ["sudo", "sudo-i"]];
/// Each usual service with its twin.
pub const PAIRS: [[&str; 2]; 3] = [TO_ROOT[0], TO_ROOT[1], ["gdm-password", "gdm-switchable-auth"]];

/// Whether `service` is turned off by rules that let nobody in, as a distro may ship a twin.
pub fn is_turned_off(tree: &Tree, service: &str) -> bool {
    tree.stack(service).is_ok_and(|stack| {
        !stack.rules.is_empty() && !stack.has_module() && Analysis::of(&stack).passes.is_empty()
    })
}

/// The twin of `service`, if it has a stack that an edit to `service` would not reach.
pub fn of(tree: &Tree, service: &str) -> Option<&'static str> {
    let [_, twin] = PAIRS.into_iter().find(|[usual, _]| *usual == service)?;
    let (found, own) = (tree.find(service)?, tree.own_file(service));
    tree.find(twin).filter(|_| !is_turned_off(tree, twin))?;
    let own = own.canonicalize().unwrap_or(own);
    let reached = |file: &PathBuf| *file == found || file.canonicalize().is_ok_and(|it| it == own);
    let files = tree.stack(twin).unwrap_or_default().files;
    (!files.iter().any(reached)).then_some(twin)
}

/// Each of `services` once, followed by its twin.
pub fn along_with(tree: &Tree, services: &[String]) -> Vec<String> {
    let mut all: Vec<String> = Vec::new();
    for service in services {
        for name in [service.as_str()].into_iter().chain(of(tree, service)) {
            if !all.iter().any(|known| known == name) {
                all.push(name.into());
            }
        }
    }
    all
}
