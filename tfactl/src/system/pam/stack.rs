//! A service's auth stack, with its includes and substacks followed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::control::Action;
use super::role::Role;
use super::syntax::{self, Call, Directive};
use super::{MODULE, Place, WRAPPER_FILES};
use crate::error::{Error, Kind, Result};

/// The admin's directory, and then those of the distro.
const DIRECTORIES: [&str; 4] =
    ["/etc/pam.d", "/usr/lib/pam.d", "/usr/etc/pam.d", "/usr/share/pam/pam.d"];
/// libpam's limit for substacks, and from 1.6 for includes.
const DEEPEST: usize = 15;
/// The most directives in one stack. A few files that include each other twice would otherwise fill
/// the memory.
const MOST_DIRECTIVES: usize = 500;
const LARGEST_FILE: u64 = 1 << 20;

/// Where PAM's files are, and drafts that are read in place of some.
#[derive(Clone, Debug)]
pub struct Tree {
    own: PathBuf,
    vendor: Vec<PathBuf>,
    drafts: BTreeMap<PathBuf, Vec<u8>>,
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub place: Place,
    /// The line of the service's own file that brings this rule in.
    pub origin: usize,
    /// How many substacks enclose this rule.
    pub level: usize,
    /// The module that the rule calls. `None` opens a substack, whose rules follow.
    pub call: Option<Call>,
}

impl Rule {
    pub fn role(&self) -> Option<Role> {
        self.call.as_ref().map(Role::of)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Stack {
    pub rules: Vec<Rule>,
    /// Every file that was read, the service's own first.
    pub files: Vec<PathBuf>,
}

impl Stack {
    /// The calls to modules of one role.
    pub fn calls(&self, role: Role) -> impl Iterator<Item = (&Place, &Call)> {
        let rules = self.rules.iter().filter(move |r| r.role() == Some(role));
        rules.filter_map(|rule| Some((&rule.place, rule.call.as_ref()?)))
    }

    pub fn has_module(&self) -> bool {
        self.calls(Role::Factor).next().is_some()
    }

    /// The index of the first rule after the one at `index` that is not inside it.
    fn after(&self, index: usize) -> usize {
        let inside = |rule: &&Rule| rule.level > self.rules[index].level;
        index + 1 + self.rules[index + 1..].iter().take_while(inside).count()
    }

    /// Where a jump from `index` lands. `None` if it would leave its stack.
    pub fn jump(&self, index: usize, count: usize) -> Option<usize> {
        let level = self.rules[index].level;
        (0..count).try_fold(index + 1, |next, _| {
            (self.rules.get(next)?.level == level).then(|| self.after(next))
        })
    }

    /// The tests of the user, or of where they come from, that can jump over the module.
    pub fn branches(&self) -> impl Iterator<Item = (usize, &Call)> {
        let rules = self.rules.iter().enumerate();
        let calls = rules.filter_map(|(index, rule)| Some((index, rule.call.as_ref()?)));
        calls.filter(|(index, call)| {
            Role::of(call) == Role::Condition
                && call.control.actions().any(|action| self.skips_module(*index, action))
        })
    }

    /// Whether `action`, taken at `index`, jumps over the module.
    pub fn skips_module(&self, index: usize, action: Action) -> bool {
        let mut skipped = self.skipped(index, action).iter();
        skipped.any(|rule| rule.role() == Some(Role::Factor))
    }

    /// The rules that `action`, taken at `index`, jumps over.
    pub fn skipped(&self, index: usize, action: Action) -> &[Rule] {
        let Action::Jump(count) = action else {
            return &[];
        };
        self.jump(index, count).map_or(&[], |landing| &self.rules[index + 1..landing])
    }

    /// The index after the end of the stack or substack that holds the rule at `index`.
    pub fn end(&self, index: usize) -> usize {
        let within = |rule: &&Rule| rule.level >= self.rules[index].level;
        index + self.rules[index..].iter().take_while(within).count()
    }
}

impl Tree {
    pub fn system() -> Self {
        let [own, vendor @ ..] = DIRECTORIES.map(PathBuf::from);
        Self::new(own, vendor.into())
    }

    pub fn new(own: PathBuf, vendor: Vec<PathBuf>) -> Self {
        let drafts = BTreeMap::new();
        Self { own, vendor, drafts }
    }

    /// The tree as it would be if `path` held `text`.
    #[must_use]
    pub fn with(&self, path: &Path, text: Vec<u8>) -> Self {
        let mut tree = self.clone();
        tree.drafts.insert(path.into(), text);
        tree
    }

    pub fn directories(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.own].into_iter().chain(&self.vendor)
    }

    /// Where the admin's file for `service` is, or would be.
    pub fn own_file(&self, service: &str) -> PathBuf {
        self.own.join(service)
    }

    /// The file that libpam opens for a service or an include.
    pub fn find(&self, name: &str) -> Option<PathBuf> {
        self.directories()
            .map(|directory| directory.join(name))
            .find(|path| self.drafts.contains_key(path) || path.exists())
    }

    pub fn read(&self, path: &Path) -> Result<Vec<u8>> {
        let linked = || self.drafts.get(&path.canonicalize().ok()?);
        if let Some(draft) = self.drafts.get(path).or_else(linked) {
            return Ok(draft.clone());
        }
        let unreadable = |cause| Error::file("read", path, cause);
        let metadata = fs::metadata(path).map_err(unreadable)?;
        if !metadata.is_file() || metadata.len() > LARGEST_FILE {
            let cause = format!("{} is not a regular file of at most 1 MiB", path.display());
            return Err(Error::new(Kind::Invalid, cause));
        }
        fs::read(path).map_err(unreadable)
    }

    /// Whether the file for a service or an include has no other type of rule than `auth`.
    pub fn has_only_auth(&self, name: &str) -> bool {
        let text = self.find(name).and_then(|file| self.read(&file).ok());
        text.is_some_and(|text| {
            syntax::lines(&text).iter().all(|line| line.kind().is_none_or(|kind| kind == "auth"))
        })
    }

    /// The types of rule besides `auth` that an `@include` of `name` brings in.
    pub fn other_types(&self, name: &str) -> Vec<&'static str> {
        let text = self.find(name).and_then(|file| self.read(&file).ok()).unwrap_or_default();
        let kinds = Vec::from_iter(syntax::lines(&text).iter().filter_map(syntax::Line::kind));
        let brought = |wanted: &&str| kinds.iter().any(|it| it == wanted || it == "@include");
        ["account", "password", "session"].into_iter().filter(brought).collect()
    }

    /// The name of every file that a program could give as its service, except the wrapper's.
    pub fn services(&self) -> Result<BTreeSet<String>> {
        let mut paths: Vec<PathBuf> = self.drafts.keys().cloned().collect();
        for directory in self.directories() {
            let unreadable = |cause| Error::file("list", directory, cause);
            let entries = match fs::read_dir(directory) {
                Err(cause) if cause.kind() == ErrorKind::NotFound => continue,
                entries => entries.map_err(unreadable)?,
            };
            for entry in entries {
                paths.push(entry.map_err(unreadable)?.path());
            }
        }
        paths.retain(|path| path.is_file() || self.drafts.contains_key(path));
        let names = paths.iter().filter_map(|path| path.file_name()?.to_str());
        let names = names.filter(|name| !is_leftover(name) && !WRAPPER_FILES.contains(name));
        Ok(names.map(String::from).collect())
    }

    /// Every line that loads the module, outside the wrapper.
    pub fn mentions(&self) -> Result<Vec<Place>> {
        self.lines_naming(MODULE)
    }

    /// Every line that loads a module or includes a file called `name`, in any file that libpam may
    /// read, except the wrapper's.
    pub fn lines_naming(&self, name: &str) -> Result<Vec<Place>> {
        let mut files = BTreeSet::new();
        for service in self.services()? {
            files.extend(self.find(&service));
            // An include may lead to a file elsewhere.
            files.extend(self.stack(&service).unwrap_or_default().files);
        }
        files.retain(|file| !WRAPPER_FILES.iter().any(|it| file.ends_with(it)));
        let mut places = Vec::new();
        for file in files {
            let lines = syntax::lines(&self.read(&file)?);
            places.extend(
                lines
                    .iter()
                    .filter(|line| line.names(name))
                    .map(|line| Place { file: file.clone(), line: line.number }),
            );
        }
        Ok(places)
    }

    pub fn no_such_service(&self, service: &str) -> Error {
        let services = self.services().unwrap_or_default();
        let names = Vec::from_iter(services.iter().map(String::as_str));
        let guess = match similar::get_close_matches(service, &names, 1, 0.8)[..] {
            [name] => format!("Did you mean {name}? "),
            _ => String::new(),
        };
        let cause = format!("there is no PAM service {service:?}");
        Error::new(Kind::NotFound, cause)
            .hint(format!("{guess}The services are the files in {}.", self.own.display()))
    }

    /// The line that brings in the rules of one type from a shared file, as the distro writes it.
    pub fn include(&self, shared: &str, kind: &str) -> String {
        let debians = format!("@include {shared}");
        let other = self.find("other").and_then(|file| self.read(&file).ok());
        if String::from_utf8_lossy(&other.unwrap_or_default()).contains(&debians) {
            debians
        } else {
            format!("{kind} include {shared}")
        }
    }

    /// The stack in the service's file. If it is empty, libpam runs that of the service `other`.
    pub fn stack(&self, service: &str) -> Result<Stack> {
        let file = self.find(service).ok_or_else(|| self.no_such_service(service))?;
        let mut reader =
            Reader { tree: self, stack: Stack::default(), open: Vec::new(), directives: 0 };
        reader.read(file, 0, None)?;
        Ok(reader.stack)
    }
}

/// Whether `name` is a file that the distros write only for services to include.
pub fn is_shared(name: &str) -> bool {
    name.starts_with("common-")
        || name.starts_with("system-")
        || matches!(
            name,
            "password-auth" | "fingerprint-auth" | "smartcard-auth" | "switchable-auth"
        )
        || name == "postlogin"
        || WRAPPER_FILES.contains(&name)
}

/// Whether `name` is a copy left by an editor or a package manager, which no program asks for.
fn is_leftover(name: &str) -> bool {
    let endings = [
        "~", ".bak", ".orig", ".old", ".save", ".pam-old", ".rpmnew", ".rpmsave", ".pacnew",
        ".pacsave",
    ];
    name.starts_with('.')
        || name.contains(".dpkg-")
        || name.contains(".ucf-")
        || endings.iter().any(|ending| name.ends_with(ending))
}

struct Reader<'a> {
    tree: &'a Tree,
    stack: Stack,
    /// The files that are being read, outermost first.
    open: Vec<PathBuf>,
    directives: usize,
}

impl Reader<'_> {
    fn read(&mut self, file: PathBuf, level: usize, origin: Option<usize>) -> Result<()> {
        let text = self.tree.read(&file)?;
        self.stack.files.push(file.clone());
        self.open.push(file.clone());
        for line in syntax::lines(&text) {
            let place = Place { file: file.clone(), line: line.number };
            let flaw = |cause: String| Error::new(Kind::Invalid, format!("{place}: {cause}"));
            let Some(directive) = line.auth().map_err(flaw)? else {
                continue;
            };
            self.directives += 1;
            if self.directives > MOST_DIRECTIVES {
                return Err(flaw(format!("the stack has over {MOST_DIRECTIVES} rules")));
            }
            let origin = origin.unwrap_or(line.number);
            let mut push = |call| {
                let place = place.clone();
                self.stack.rules.push(Rule { place, origin, level, call });
            };
            let (name, level) = match directive {
                Directive::Call(call) => {
                    push(Some(call));
                    continue;
                }
                Directive::Substack(name) => {
                    push(None);
                    (name, level + 1)
                }
                Directive::Include(name) | Directive::IncludeAll(name) => (name, level),
            };
            let included = self.locate(&name).map_err(flaw)?;
            self.read(included, level, Some(origin))?;
        }
        self.open.pop();
        Ok(())
    }

    fn locate(&self, name: &str) -> Result<PathBuf, String> {
        match self.tree.find(name) {
            None => Err(format!("the included file {name:?} does not exist")),
            Some(file) if self.open.contains(&file) => {
                Err(format!("including {name:?} makes a loop"))
            }
            Some(_) if self.open.len() > DEEPEST => {
                Err(format!("includes are nested over {DEEPEST} deep"))
            }
            Some(file) => Ok(file),
        }
    }
}
