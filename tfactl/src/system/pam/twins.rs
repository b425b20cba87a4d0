//! Programs that choose between two services. Whoever runs one can choose the weaker stack.

use std::path::PathBuf;

use super::stack::Tree;

/// The usual service, and its twin for a login shell: `sudo -i`, `su -`.
pub const PAIRS: [[&str; 2]; 2] = [["su", "su-l"], ["sudo", "sudo-i"]];

/// The twin of `service`, if it has a stack that an edit to `service` would not reach.
pub fn of(tree: &Tree, service: &str) -> Option<&'static str> {
    let [_, twin] = PAIRS.into_iter().find(|[usual, _]| *usual == service)?;
    let (found, own) = (tree.find(service)?, tree.own_file(service));
    tree.find(twin)?;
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
