//! Working out what `protect` has to change.

use std::collections::BTreeSet;
use std::path::Path;

use nix::unistd::Group;

use super::patch::Patch;
use crate::error::{Error, Kind, Result};
use crate::system::pam::edit::{self, Options};
use crate::system::pam::evaluate::Analysis;
use crate::system::pam::programs::{self, POLKIT};
use crate::system::pam::role::Role;
use crate::system::pam::stack::{self, Tree};
use crate::system::pam::{REQUIRE_SSH_KEY, advice, proof, twins, wrapper};
use crate::system::sshd::{self, Sshd};

pub struct Plan {
    /// The edits, in an order in which each step leaves logins safe and possible.
    pub patches: Vec<Patch>,
    /// The named services and their twins.
    pub covered: Vec<String>,
    /// The covered services that need an edit.
    pub changed: Vec<String>,
    /// The services at which a trial waits for a login. A service that is edited stands for its
    /// twin too.
    pub services: Vec<String>,
    /// Services that were not named, but include a file that changes.
    pub includers: Vec<String>,
    /// PAM's files as they will be.
    pub tree: Tree,
    /// sshd without the drop-in and with it, if it was named.
    pub sshd: Option<(Sshd, Sshd)>,
}

/// Parses a service's name. libpam puts the name in lower case, and then into a path.
pub fn parse_service(name: &str) -> Result<String, String> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "._-+@".contains(c);
    if name.is_empty() || name.starts_with('.') || !name.chars().all(allowed) {
        return Err("give the name of a file in /etc/pam.d, such as sshd or sudo".into());
    }
    Ok(name.to_ascii_lowercase())
}

/// A value parser for a group that both PAM's and sshd's files can hold as it is.
pub fn parse_group(name: &str) -> Result<String, String> {
    let special = |c: char| c.is_control() || "#[]\"'\\,:*?!".contains(c);
    if name.is_empty() || name.contains(special) {
        return Err("PAM and sshd would not read this name as one group".into());
    }
    Ok(name.into())
}

pub fn protect(original: &Tree, named: &[String], options: &Options) -> Result<Plan> {
    let services = &twins::along_with(original, named);
    validate(original, services, options)?;
    // A file comes before those that include it, which then need no change of their own.
    let mut ordered: Vec<&String> = BTreeSet::from_iter(services).into_iter().collect();
    ordered.sort_by_cached_key(|name| original.stack(name).unwrap_or_default().files.len());

    let mut plan = Plan {
        patches: Vec::new(),
        covered: services.clone(),
        changed: Vec::new(),
        services: Vec::new(),
        includers: Vec::new(),
        tree: original.clone(),
        sshd: None,
    };
    for service in ordered {
        let planned = plan.patches.len();
        let text = edit::protect(&plan.tree, service, options);
        let text = text.map_err(|error| left_alone(error, service, options))?;
        // sshd goes first: it must demand a key before the stack does, and prompt before it asks.
        if service == sshd::SERVICE {
            plan.add_dropin(options)?;
        }
        plan.add_stack(service, text)?;
        if plan.patches.len() > planned {
            plan.changed.push(service.clone());
        }
    }
    for service in services {
        refuse_second_prompt(&plan.tree, service, service)?;
    }
    let changed = plan.changed.iter();
    let spoken_for: Vec<_> = changed.filter_map(|it| twins::of(original, it)).collect();
    plan.services = plan.changed.clone();
    plan.services.retain(|it| !spoken_for.contains(&it.as_str()));
    plan.add_includers(original, services)?;
    Ok(plan)
}

fn validate(tree: &Tree, services: &[String], options: &Options) -> Result<()> {
    if options.with_key && services.iter().any(|service| service != sshd::SERVICE) {
        let error = Error::usage("--with-key is for sshd alone");
        return Err(error.hint("Protect the other services with a command of their own."));
    }
    for group in &options.except_groups {
        require_group(group)?;
    }
    for service in services {
        let file = tree.own_file(service);
        let has_rules = tree.stack(service).is_ok_and(|it| it.calls(Role::Password).count() > 0);
        if programs::asks_through_polkit(service) && !has_rules {
            let cause = format!("{service} asks for the password through the service {POLKIT}");
            let error = Error::new(Kind::NotFound, cause);
            return Err(error.hint(format!("Run: tfactl protect {POLKIT}")));
        }
        if tree.find(service).is_none() && !file.is_symlink() {
            return Err(no_file(tree, service));
        }
        if let Some(login) = programs::login_service_of(tree, service) {
            let cause = format!("{service} asks for no password, and users log in through {login}");
            let error = Error::new(Kind::Invalid, cause);
            return Err(error.hint(format!("Run: tfactl protect {login}")));
        }
        let cause = if stack::is_shared(service) {
            format!("{service} is no service, but a file that many share")
        } else if let Ok(target) = file.read_link() {
            format!("{} is a link to {}", file.display(), target.display())
        } else {
            continue;
        };
        let hint = "Name a service that has a file of its own, such as sshd, login or sudo.";
        return Err(Error::new(Kind::Invalid, cause).hint(hint));
    }
    Ok(())
}

/// Fails unless the group is found. A directory service that is down may also answer that it has no
/// such group.
fn require_group(group: &str) -> Result<()> {
    let (kind, cause, hint) = match Group::from_name(group) {
        Ok(Some(_)) => return Ok(()),
        Ok(None) => (
            Kind::NotFound,
            format!("cannot find the group {group:?}"),
            "Check the name. If the group is in a directory, check that sssd or the like is \
             running.\nUse groupadd only for a new local group: it would hide the directory's.",
        ),
        Err(errno) => (
            Kind::Unavailable,
            format!("looking up the group {group:?} fails: {}", errno.desc()),
            "Check /etc/nsswitch.conf and the directory services that it names, such as sssd, \
             and try again.",
        ),
    };
    Err(Error::new(kind, cause).hint(hint))
}

fn no_file(tree: &Tree, service: &str) -> Error {
    let mut error = tree.no_such_service(service);
    let shared = [["common-auth", "common-account"], ["system-auth"; 2]];
    if let Some([auth, account]) = shared.into_iter().find(|[it, _]| tree.find(it).is_some()) {
        error.hint.get_or_insert_default().push_str(&format!(
            "\nIf a program uses this name and ships no file, put this into {} and run this \
             again:\n    {}\n    {}",
            tree.own_file(service).display(),
            tree.include(auth, "auth"),
            tree.include(account, "account"),
        ));
    }
    error
}

/// Fails if the program of `service` could not show a second prompt. A trial would not catch that:
/// a login elsewhere confirms it, and a locked screen stays locked. `who` names the service, and
/// how the edit reaches it.
fn refuse_second_prompt(tree: &Tree, service: &str, who: &str) -> Result<()> {
    if !programs::cannot_ask(service, &tree.stack(service)?) {
        return Ok(());
    }
    let cause =
        format!("nothing is changed, since {who} can ask only once, and would refuse everyone");
    Err(Error::new(Kind::Invalid, cause).hint(advice::one_prompt(tree, service)))
}

fn left_alone(error: Error, service: &str, options: &Options) -> Error {
    if error.kind != Kind::Invalid {
        return error;
    }
    let side = if options.module_goes_first() { "ahead of" } else { "after" };
    let rules = options.rules_by_hand().join("\n    ");
    Error::new(error.kind, format!("{service} is left alone: {}", error.message)).hint(format!(
        "Fix that and try again. Or place this by hand, {side} the rules that check the \
         password, and run tfactl doctor:\n    {rules}"
    ))
}

impl Plan {
    /// Gives the service's own file its new `text`, if it has one. The wrapper's files go first, if
    /// the stack needs them and they are missing or altered.
    fn add_stack(&mut self, service: &str, text: Option<Vec<u8>>) -> Result<()> {
        let own = text.map(|text| (self.tree.own_file(service), text));
        let mut edited = wrapper::added_to(&self.tree);
        if let Some((file, text)) = &own {
            edited = edited.with(file, text.clone());
        }
        let read = edited.stack(service)?.files;
        let needed = wrapper::files(&self.tree).into_iter().filter(|(file, _)| read.contains(file));
        for (file, text) in needed.chain(own) {
            if self.patches.iter().all(|patch| patch.path != file) {
                self.tree = self.tree.with(&file, text.clone());
                self.patches.extend(Patch::to(&file, Some(text))?);
            }
        }
        Ok(())
    }

    fn add_dropin(&mut self, options: &Options) -> Result<()> {
        let edit = sshd::edit::protect(options)?;
        for (file, text) in edit.files {
            self.patches.extend(Patch::to(file, Some(text))?);
        }
        self.sshd = Some((edit.before, edit.after));
        Ok(())
    }

    /// Adds the services that include an edited file. An extra rule in that file moves the jumps
    /// around it, and may make the module run twice.
    fn add_includers(&mut self, original: &Tree, named: &[String]) -> Result<()> {
        for service in original.services()? {
            let (Ok(before), Ok(after)) = (original.stack(&service), self.tree.stack(&service))
            else {
                continue;
            };
            let patches = |file: &Path| {
                let file = file.canonicalize().unwrap_or_else(|_| file.into());
                self.patches.iter().any(|patch| patch.path == file)
            };
            if named.contains(&service) || !after.files.iter().any(|file| patches(file)) {
                continue;
            }
            let who = format!("{service} includes the file but");
            refuse_second_prompt(&self.tree, &service, &who)?;
            let (old, new) = (Analysis::of(&before), Analysis::of(&after));
            let needs_key = after.calls(Role::Factor).any(|(_, call)| call.has(REQUIRE_SSH_KEY));
            let harm = if needs_key {
                Err("it would refuse every login, since none of its logins has an SSH key".into())
            } else if new.asking_twice().is_some() {
                Err(format!("it would ask for two codes\nFirst run: tfactl unprotect {service}"))
            } else if let (None, Some(pass)) = (old.without_password(), new.without_password()) {
                Err(format!("it could pass without the password ({})", pass.trace()))
            } else if after.has_module() {
                proof::compare(&before, &after)
            } else {
                Ok(())
            };
            if let Err(harm) = harm {
                let cause =
                    format!("nothing is changed, since {service} includes the file and {harm}");
                return Err(Error::new(Kind::Invalid, cause));
            }
            self.includers.push(service);
        }
        Ok(())
    }
}
