//! Decides whose each entry is, and in which batch it goes.

use std::collections::HashMap;
use std::path::Path;
use std::rc::Rc;

use sha2::{Digest, Sha256};
use tfad_api::admin::{IMPORT_BATCH, ImportEntry, ImportOutcome, ImportResult, KeyImportEntry};
use tfad_api::limits;
use tfad_api::secret::Secret;

use super::Args;
use super::keeper::Keeper;
use super::sources::Source;
use super::spelling::Spellings;
use crate::error::{Error, Kind, Result};
use crate::formats::u2f::KeyEntry;
use crate::formats::{Entry, Format};

pub struct Plan {
    /// The items, in the order of the files.
    pub items: Vec<Item>,
    /// What the reader should know about whole files. Each note starts with its file.
    pub notes: Vec<String>,
}

pub struct Item {
    pub file: Rc<Path>,
    /// The entry's line. `None` if the whole file failed.
    pub line: Option<usize>,
    pub user: Option<String>,
    pub serial: Option<String>,
    pub notes: Vec<String>,
    /// What is yet to be sent.
    pub entry: Option<ImportEntry>,
    /// The same, for a security key.
    pub key: Option<KeyImportEntry>,
    pub result: Option<ImportResult>,
}

impl Plan {
    pub fn new(args: &Args, sources: Vec<Source>) -> Result<Self> {
        let (mut items, mut notes, spellings) = (Vec::new(), Vec::new(), Spellings::default());
        for source in sources {
            let (file, owner) = (Rc::<Path>::from(source.path), source.owner.as_deref());
            match source.contents {
                Ok(contents) => {
                    let located = |note| format!("{}: {note}", file.display());
                    notes.extend(contents.notes.into_iter().map(located));
                    let keys = contents
                        .keys
                        .into_iter()
                        .filter_map(|key| Item::of_key(key, &file, owner, args));
                    items.extend(keys.map(|item| item.within_rights_of(source.keeper.as_ref())));
                    let entries = contents.entries.into_iter();
                    items.extend(
                        entries
                            .filter(|entry| args.serial.is_none() || entry.serial == args.serial)
                            .filter_map(|entry| choose_user(entry, owner, args, &spellings))
                            .map(|entry| Item::of(entry, Rc::clone(&file), args))
                            .map(|item| item.within_rights_of(source.keeper.as_ref())),
                    );
                }
                Err(cause) => items.push(Item::unread(file, owner, cause)),
            }
        }
        if items.is_empty() {
            let token = args.serial.as_ref().map(|serial| format!("token {serial}"));
            let wanted: Vec<String> = args.user.clone().into_iter().chain(token).collect();
            let wanted = if wanted.is_empty() { "its owner".into() } else { wanted.join(" with ") };
            return Err(Error::new(Kind::NotFound, format!("the file has no entry for {wanted}")));
        }
        settle_repeats(&mut items);
        note_shared_secrets(&mut items);
        Ok(Self { items, notes })
    }

    /// The positions of the items to send. An account's stay together, so that a dry run sees
    /// them add up as the real one will.
    pub fn batches(&self) -> Vec<Vec<usize>> {
        let pending = (0..self.items.len()).filter(|&at| self.items[at].is_pending());
        let mut pending: Vec<usize> = pending.collect();
        let user = |&at: &usize| self.items[at].user.as_deref();
        pending.sort_by_key(user);
        let mut batches: Vec<Vec<usize>> = Vec::new();
        let accounts = pending.chunk_by(|a, b| user(a).is_some() && user(a) == user(b));
        for account in accounts.flat_map(|account| account.chunks(IMPORT_BATCH)) {
            match batches.last_mut() {
                Some(batch) if batch.len() + account.len() <= IMPORT_BATCH => batch.extend(account),
                _ => batches.push(account.into()),
            }
        }
        batches
    }

    /// Whether the daemon has taken any batch.
    pub fn is_begun(&self) -> bool {
        let outcomes = self.items.iter().filter_map(|item| item.result.as_ref());
        outcomes.map(|result| result.outcome).any(|outcome| outcome < ImportOutcome::Skipped)
    }
}

/// Drops an entry that is about another account than the one asked for.
fn choose_user(
    mut entry: Entry,
    owner: Option<&str>,
    args: &Args,
    spellings: &Spellings,
) -> Option<Entry> {
    let named = entry.user.take();
    let is_principal = args.format == Format::Csv && named.iter().any(|it| it.contains('@'));
    let account = |name: &str| {
        let respelled = (is_principal && !args.is_virtual).then(|| spellings.account(name));
        respelled.flatten().unwrap_or_else(|| name.into())
    };
    entry.user = match (owner.or(args.user.as_deref()), named) {
        // The label of a URI is whatever its issuer chose to show in the app.
        (Some(wanted), Some(named)) if args.format != Format::Uri => {
            let is_wanted = |name: &str| {
                name == wanted || (name.eq_ignore_ascii_case(wanted) && account(name) == wanted)
            };
            let is_upn = args.format == Format::Csv || args.strip_domain;
            let fits = is_wanted(&named) || (is_upn && is_wanted(without_domain(&named)));
            Some(fits.then(|| wanted.into())?)
        }
        (Some(wanted), _) => Some(wanted.into()),
        (None, Some(named)) if args.strip_domain => Some(account(without_domain(&named))),
        (None, named) => named.as_deref().map(account),
    };
    Some(entry)
}

fn without_domain(name: &str) -> &str {
    name.rsplit_once('@').map_or(name, |(name, _)| name)
}

fn default_name(format: Format) -> &'static str {
    match format {
        Format::Google => "google",
        Format::Oath => "oath",
        Format::Uri => "app",
        Format::Csv | Format::Pskc => "token",
        Format::U2f => "u2f",
    }
}

impl Item {
    fn new(file: Rc<Path>, line: Option<usize>, user: Option<String>) -> Self {
        Self {
            file,
            line,
            user,
            serial: None,
            notes: Vec::new(),
            entry: None,
            key: None,
            result: None,
        }
    }

    fn unread(file: Rc<Path>, owner: Option<&str>, cause: String) -> Self {
        let mut item = Self::new(file, None, owner.map(Into::into));
        item.settle(ImportOutcome::Failed, cause);
        item
    }

    /// Returns `None` for a key of another account than the one asked for.
    fn of_key(entry: KeyEntry, file: &Rc<Path>, owner: Option<&str>, args: &Args) -> Option<Self> {
        let user = entry
            .user
            .filter(|user| user.len() <= limits::NAME)
            .map(|user| if args.strip_domain { without_domain(&user).into() } else { user });
        let is_not =
            |wanted: Option<&str>| wanted.zip(user.as_deref()).is_some_and(|(a, b)| a != b);
        if owner.is_none() && is_not(args.user.as_deref()) {
            return None;
        }
        let mut item = Self::new(Rc::clone(file), Some(entry.line), user.clone());
        match (entry.key, &user) {
            _ if is_not(owner) => {
                item.settle(
                    ImportOutcome::Skipped,
                    "a user's own file counts for no other account".into(),
                );
            }
            (Err(reason), _) if entry.is_skipped => item.settle(ImportOutcome::Skipped, reason),
            (Err(cause), _) => item.settle(ImportOutcome::Failed, cause),
            (Ok(_), None) => item
                .settle(ImportOutcome::Failed, format!("its user is over {} bytes", limits::NAME)),
            (Ok(key), Some(user)) => {
                let name = args.name.as_deref().unwrap_or(default_name(args.format)).into();
                item.key = Some(KeyImportEntry { user: user.clone(), name, key });
            }
        }
        Some(item)
    }

    fn is_pending(&self) -> bool {
        self.entry.is_some() || self.key.is_some()
    }

    fn of(entry: Entry, file: Rc<Path>, args: &Args) -> Self {
        let mut item = Self {
            serial: entry.serial,
            notes: entry.notes,
            ..Self::new(file, Some(entry.line), entry.user)
        };
        let fallback = default_name(args.format);
        let name = args.name.as_deref().or(item.serial.as_deref()).unwrap_or(fallback);
        let is_long = |text: &str| text.len() > limits::NAME;
        let has_long_name = (item.user.take_if(|user| is_long(user)).is_some()) | is_long(name);
        match entry.seed {
            Ok(seed) if has_long_name || seed.pin.iter().any(|pin| is_long(pin.expose())) => {
                item.serial.take_if(|serial| is_long(serial));
                let cause = format!("its user, serial or PIN is over {} bytes", limits::NAME);
                item.settle(ImportOutcome::Failed, cause);
            }
            Ok(_) if item.user.is_none() && item.serial.is_none() => {
                let cause = "it names neither a user nor a serial; pass --user";
                item.settle(ImportOutcome::Failed, cause.into());
            }
            Ok(seed) => {
                item.entry = Some(ImportEntry {
                    user: item.user.clone(),
                    serial: item.serial.clone(),
                    name: name.into(),
                    seed,
                });
            }
            Err(reason) if entry.is_skipped => item.settle(ImportOutcome::Skipped, reason),
            Err(cause) => item.settle(ImportOutcome::Failed, cause),
        }
        item
    }

    fn within_rights_of(mut self, keeper: Option<&Keeper>) -> Self {
        let keeper = keeper.filter(|_| self.is_pending());
        if let Some(refusal) = keeper.and_then(|it| it.refusal(self.user.as_deref())) {
            self.settle(ImportOutcome::Failed, refusal.into());
        }
        self
    }

    fn settle(&mut self, outcome: ImportOutcome, detail: String) {
        (self.entry, self.key) = (None, None);
        self.result = Some(ImportResult {
            outcome,
            user: None,
            device: None,
            detail: Some(detail),
            parameters: None,
            lacks_recovery_codes: false,
        });
    }
}

/// Merges two entries for one device into the first, with the higher counter. If they differ in
/// anything else, the second fails.
fn settle_repeats(items: &mut [Item]) {
    let mut seen: HashMap<[u8; 32], usize> = HashMap::with_capacity(items.len());
    for at in 0..items.len() {
        let (earlier, rest) = items.split_at_mut(at);
        let item = &mut rest[0];
        let Some(entry) = &item.entry else { continue };
        let keys = identities(entry);
        let first = keys.iter().flatten().find_map(|key| seen.get(key));
        let Some(first) = first.map(|&first| &mut earlier[first]) else {
            seen.extend(keys.into_iter().flatten().map(|key| (key, at)));
            continue;
        };
        let line = first.line.unwrap_or_default();
        match &mut first.entry {
            Some(first) if agree(first, entry) => {
                first.seed.next = first.seed.next.max(entry.seed.next);
                item.settle(ImportOutcome::Skipped, format!("it repeats line {line}"));
            }
            _ => {
                let cause = format!("line {line} has the same serial or secret, but differs");
                item.settle(ImportOutcome::Failed, cause);
            }
        }
    }
}

/// Adds a note to entries that share a secret. RFC 6238 asks for one secret for each device, but
/// sharing may be intended, as for an admin's two accounts, so it is not an error.
fn note_shared_secrets(items: &mut [Item]) {
    let mut owners: HashMap<[u8; 32], String> = HashMap::with_capacity(items.len());
    for item in items {
        let Some(entry) = &item.entry else { continue };
        let secret = Sha256::digest(entry.seed.secret.expose()).into();
        if let Some(first) = owners.get(&secret) {
            let note = format!("{first} has the same secret, so the codes of one pass for both");
            item.notes.push(note);
        } else {
            let token = entry.serial.as_ref().map(|serial| format!("token {serial}"));
            owners.insert(secret, token.or(entry.user.clone()).unwrap_or_default());
        }
    }
}

/// Returns the values that identify an entry. They are hashes, so that a table of them holds no
/// secret.
fn identities(entry: &ImportEntry) -> [Option<[u8; 32]>; 2] {
    let hash = |secret: &str, name: &str| {
        let hash = Sha256::new_with_prefix(secret).chain_update(":");
        hash.chain_update(name).finalize().into()
    };
    [
        entry.serial.as_deref().map(|serial| hash("", serial)),
        entry.user.as_deref().map(|user| hash(entry.seed.secret.expose(), user)),
    ]
}

fn agree(first: &ImportEntry, second: &ImportEntry) -> bool {
    fn essence(entry: &ImportEntry) -> impl PartialEq {
        let seed = &entry.seed;
        let secrets = (seed.secret.expose(), seed.pin.as_ref().map(Secret::expose));
        let codes = (seed.kind, seed.algorithm, seed.digits, seed.period_seconds);
        (&entry.user, &entry.serial, secrets, codes)
    }
    essence(first) == essence(second)
}
