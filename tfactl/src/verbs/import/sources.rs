//! Finds the files of an import, and reads their entries.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind, IsTerminal};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::{Uid, User};
use zeroize::Zeroizing;

use super::keeper::{Keeper, how_to_trust};
use super::{Args, guarded};
use crate::error::{Error, Kind, Result};
use crate::formats::text::read_up_to;
use crate::formats::{self, Contents, Format, Options};
use crate::system::doctor::accounts;
use crate::ui::progress::Progress;

const LARGEST_FILE: u64 = 256 << 20;
/// The size limit of one user's file, as in pam_google_authenticator.
const LARGEST_USERS_FILE: u64 = 64 << 10;
const LARGEST_KEY_FILE: u64 = 64 << 10;
const GOOGLE_FILE: &str = ".google_authenticator";
const U2F_FILE: &str = ".config/Yubico/u2f_keys";
const USER: &str = "{user}";
const HOME: &str = "{home}";

pub struct Source {
    pub path: PathBuf,
    /// The account that the whole file is about.
    pub owner: Option<String>,
    /// For a file named on the command line, the user who may have written it.
    pub keeper: Option<Keeper>,
    pub contents: Result<Contents, String>,
}

pub fn read(args: &Args, options: &Options) -> Result<Vec<Source>> {
    let is_peer = matches!(args.format, Format::Google | Format::Oath | Format::U2f);
    let pattern = match &args.file {
        None if args.format == Format::Google => Some(Pattern(format!("{HOME}/{GOOGLE_FILE}"))),
        None if args.format == Format::U2f => Some(Pattern(format!("{HOME}/{U2F_FILE}"))),
        Some(file) if is_peer => file.to_str().and_then(Pattern::of),
        _ => None,
    };
    match (pattern, &args.file) {
        (Some(pattern), _) => pattern.read(args, options),
        (None, Some(file)) => Ok(vec![one_file(file, args, options)?]),
        (None, None) if io::stdin().is_terminal() => {
            Err(Error::usage("this format needs a FILE").hint(example(args.format)))
        }
        (None, None) => match one_file(Path::new("-"), args, options) {
            Ok(source) => Ok(vec![source]),
            Err(error) => Err(error.hint(example(args.format))),
        },
    }
}

fn example(format: Format) -> String {
    let words = match format {
        Format::Google => "google /home/alice/.google_authenticator",
        Format::Oath => "oath /etc/users.oath",
        Format::Uri => "uri accounts.txt",
        Format::Csv => "csv tokens.csv",
        Format::U2f => "u2f /etc/u2f_mappings",
        Format::Pskc => "pskc tokens.xml",
    };
    format!("Name the file, as in: tfactl import {words}")
}

pub fn read_key(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let read = if path == "-" {
        read_up_to(io::stdin(), LARGEST_KEY_FILE)
    } else {
        File::open(path).and_then(|file| read_up_to(file, LARGEST_KEY_FILE))
    };
    read.map_err(|cause| Error::file("read", path, cause))
}

fn one_file(path: &Path, args: &Args, options: &Options) -> Result<Source> {
    let (is_google, is_input) = (args.format == Format::Google, path == "-");
    let keeper = if is_input { None } else { guarded::keeper(path) };
    let bytes = match (is_input, is_google) {
        (true, _) => read_up_to(io::stdin(), LARGEST_FILE),
        (_, true) => guarded::read_unshared(path, keeper, LARGEST_USERS_FILE),
        (_, false) => guarded::read_unshared(path, keeper, LARGEST_FILE),
    };
    let bytes = bytes.map_err(|cause| match Error::file("read", path, cause) {
        error if is_input || error.kind == Kind::NotFound => error,
        error => error.hint(how_to_trust(path, args)),
    })?;
    let owner = if is_google {
        Some(args.user.clone().map_or_else(|| resident(path, args), Ok)?)
    } else {
        None
    };
    let contents = formats::parse(args.format, &bytes, options).map_err(|cause| {
        Error::new(Kind::Invalid, format!("cannot import {}: {cause}", path.display()))
    })?;
    Ok(Source {
        path: path.into(),
        owner,
        keeper: keeper.map(|uid| Keeper::new(uid, path, args)),
        contents: Ok(contents),
    })
}

/// The account whose own `~/.google_authenticator` this is. The owner of a copy says nothing.
fn resident(path: &Path, args: &Args) -> Result<String> {
    let find = || {
        let owner = User::from_uid(fs::symlink_metadata(path).ok()?.uid().into()).ok()??;
        let is_own =
            fs::canonicalize(path).ok()? == fs::canonicalize(&owner.dir).ok()?.join(GOOGLE_FILE);
        (is_own && !args.is_virtual).then_some(owner.name)
    };
    let unknown = || Error::usage(format!("cannot tell whose file {} is", path.display()));
    find().ok_or_else(|| unknown().hint("Name the account with --user."))
}

/// A path with a placeholder, which stands for one file for each account.
struct Pattern(String);

impl Pattern {
    /// Parses a path with placeholders. The spellings of the other PAM modules are accepted too.
    fn of(text: &str) -> Option<Self> {
        let text = text.replace("${USER}", USER).replace("${HOME}", HOME);
        let text = match text.strip_prefix("~/") {
            Some(rest) => format!("{HOME}/{rest}"),
            None => text,
        };
        (text.contains(USER) || text.contains(HOME)).then_some(Self(text))
    }

    fn is_in_homes(&self) -> bool {
        self.0.contains(HOME)
    }

    /// The directory above the first placeholder, and the rest.
    fn split(&self) -> (&Path, &str) {
        let fixed = self.0.split(USER).next().unwrap_or_default();
        match fixed.rfind('/') {
            Some(slash) => (Path::new(&self.0[..=slash]), &self.0[slash + 1..]),
            None => (Path::new("."), &self.0),
        }
    }

    fn read(&self, args: &Args, options: &Options) -> Result<Vec<Source>> {
        if self.is_in_homes() && args.is_virtual {
            let error = Error::usage("virtual accounts have no home");
            return Err(error.hint("Name their files, such as '/etc/vpn/secrets/{user}'."));
        }
        let names = match &args.user {
            Some(user) => BTreeSet::from([user.clone()]),
            None if self.is_in_homes() => accounts::names()
                .map_err(|error| error.hint("Import one account at a time with --user."))?,
            None => self.names_in_directory()?,
        };
        let mut progress = Progress::new("Reading", names.len());
        let sources = names.into_iter().inspect(move |_| progress.advance(1));
        let sources = sources.filter_map(|name| self.source(name, args, options));
        let sources: Vec<Source> = sources.collect();
        if sources.is_empty() {
            let whose = match &args.user {
                Some(user) => format!("{user} has no"),
                None => "no account has a".into(),
            };
            let error = Error::new(Kind::NotFound, format!("{whose} file at {}", self.0));
            return Err(error.hint("If the PAM line names another path, give that as FILE."));
        }
        Ok(sources)
    }

    fn names_in_directory(&self) -> Result<BTreeSet<String>> {
        let (directory, rest) = self.split();
        let component = rest.split('/').next().unwrap_or_default();
        let (before, after) = component.split_once(USER).unwrap_or_default();
        let names = list(directory).map_err(|cause| Error::file("list", directory, cause))?;
        let user = |name: &String| Some(name.strip_prefix(before)?.strip_suffix(after)?.into());
        Ok(names.iter().filter_map(user).collect())
    }

    /// Reads the file of one account. Returns `None` if the account has no such file.
    fn source(&self, name: String, args: &Args, options: &Options) -> Option<Source> {
        let account = if args.is_virtual { Ok(None) } else { User::from_name(&name) };
        let mut path = self.0.replace(USER, &name);
        let contents = match account {
            Err(cause) => Err(format!("the account cannot be looked up: {cause}")),
            Ok(None) if self.is_in_homes() => return None,
            Ok(account) => {
                if let Some(account) = &account {
                    path = path.replace(HOME, &account.dir.to_string_lossy());
                }
                match self.open(Path::new(&path), account.as_ref()) {
                    Ok(bytes) => formats::parse(args.format, &bytes, options),
                    Err(cause) if is_absent(&cause) => return None,
                    Err(cause) => Err(format!("it was not read: {cause}")),
                }
            }
        };
        let (path, owner) = (path.into(), Some(name));
        Some(Source { path, owner, keeper: None, contents })
    }

    fn open(&self, path: &Path, account: Option<&User>) -> io::Result<Zeroizing<Vec<u8>>> {
        // Many an account may not enter its own home, and that matters only if a file is there.
        let owner = match fs::symlink_metadata(path) {
            Err(cause) if is_absent(&cause) => return Err(cause),
            found => found.ok().map(|metadata| Uid::from_raw(metadata.uid())),
        };
        let keeper = match account {
            Some(account) if self.is_in_homes() => {
                if owner.is_some_and(|owner| shares_home(account, owner)) {
                    return Err(ErrorKind::NotFound.into());
                }
                Some(account.uid)
            }
            _ => self.keeper(path, account)?,
        };
        guarded::read_unshared(path, keeper, LARGEST_USERS_FILE)
    }

    /// Decides with whose rights the file is read. Outside the home directories a file may also be
    /// root's, or belong to a service that owns all such files.
    fn keeper(&self, path: &Path, account: Option<&User>) -> io::Result<Option<Uid>> {
        let (directory, _) = self.split();
        match guarded::keeper(path) {
            Some(keeper)
                if Some(keeper) != account.map(|account| account.uid)
                    && Some(keeper) != guarded::keeper(directory) =>
            {
                let keeper = guarded::name(keeper);
                Err(io::Error::other(format!("it is in the hands of {keeper}")))
            }
            keeper => Ok(keeper),
        }
    }
}

fn is_absent(cause: &io::Error) -> bool {
    matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

/// Whether `other` has the same home as `account`, as `operator` has root's on some systems.
fn shares_home(account: &User, other: Uid) -> bool {
    other != account.uid && matches!(User::from_uid(other), Ok(Some(it)) if it.dir == account.dir)
}

fn list(directory: &Path) -> io::Result<Vec<String>> {
    let names = fs::read_dir(directory)?.map(|it| Ok(it?.file_name().to_string_lossy().into()));
    names.collect()
}
