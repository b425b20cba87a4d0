//! A rule's control field: what libpam does with each status that the module may return.

use std::fmt;

/// The names of PAM's statuses, in the order of their numbers.
const STATUSES: [&str; 32] = [
    "success",
    "open_err",
    "symbol_err",
    "service_err",
    "system_err",
    "buf_err",
    "perm_denied",
    "auth_err",
    "cred_insufficient",
    "authinfo_unavail",
    "user_unknown",
    "maxtries",
    "new_authtok_reqd",
    "acct_expired",
    "session_err",
    "cred_unavail",
    "cred_expired",
    "cred_err",
    "no_module_data",
    "conv_err",
    "authtok_err",
    "authtok_recover_err",
    "authtok_lock_busy",
    "authtok_disable_aging",
    "try_again",
    "ignore",
    "abort",
    "authtok_expired",
    "module_unknown",
    "bad_item",
    "conv_again",
    "incomplete",
];

/// What a module returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(usize);

impl Status {
    pub const SUCCESS: Self = Self(0);
    pub const PERM_DENIED: Self = Self(6);
    pub const AUTH_ERR: Self = Self(7);
    pub const AUTHINFO_UNAVAIL: Self = Self(9);
    pub const USER_UNKNOWN: Self = Self(10);
    pub const NEW_AUTHTOK_REQD: Self = Self(12);
    pub const IGNORE: Self = Self(25);
    /// The status that suspends the stack, whatever the control says.
    pub const INCOMPLETE: Self = Self(31);

    pub fn named(name: &str) -> Option<Self> {
        STATUSES.iter().position(|known| *known == name).map(Self)
    }

    pub fn name(self) -> &'static str {
        STATUSES[self.0]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Ignore,
    Ok,
    Done,
    Bad,
    Die,
    Reset,
    /// Skips this many rules. A substack counts as one, and an include as all that it holds.
    Jump(usize),
}

const ACTIONS: [(&str, Action); 6] = [
    ("ignore", Action::Ignore),
    ("ok", Action::Ok),
    ("done", Action::Done),
    ("bad", Action::Bad),
    ("die", Action::Die),
    ("reset", Action::Reset),
];

impl Action {
    fn parse(word: &str) -> Option<Self> {
        if let Some((_, action)) = ACTIONS.iter().find(|(name, _)| *name == word) {
            return Some(*action);
        }
        let count = word.parse::<u16>().ok()?;
        (count > 0 && !word.starts_with('+')).then_some(Self::Jump(count.into()))
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Self::Jump(count) = self {
            return write!(f, "{count}");
        }
        let named = ACTIONS.iter().find(|(_, action)| action == self);
        f.write_str(named.map_or("", |(name, _)| name))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Control {
    cases: Vec<(Status, Action)>,
    default: Action,
}

impl Control {
    /// Parses a control: a keyword, or the text between the brackets.
    pub fn parse(text: &str) -> Result<Self, String> {
        let (on_success, default) = match text.to_ascii_lowercase().as_str() {
            "required" => (Action::Ok, Action::Bad),
            "requisite" => (Action::Ok, Action::Die),
            "optional" => (Action::Ok, Action::Ignore),
            "sufficient" => (Action::Done, Action::Ignore),
            _ => {
                return Self::parse_cases(text)
                    .ok_or_else(|| format!("{text:?} is not a valid control"));
            }
        };
        let mut cases = vec![(Status::SUCCESS, on_success), (Status::NEW_AUTHTOK_REQD, on_success)];
        cases.extend((default != Action::Ignore).then_some((Status::IGNORE, Action::Ignore)));
        Ok(Self { cases, default })
    }

    fn parse_cases(text: &str) -> Option<Self> {
        let spaced = text.replace('=', " = ");
        let words: Vec<&str> = spaced.split_ascii_whitespace().collect();
        let (mut cases, mut default) = (Vec::new(), None);
        for case in words.chunks(3) {
            let [name, "=", action] = case else {
                return None;
            };
            let action = Action::parse(action)?;
            // For libpam the first default counts, and the last case of a status.
            if *name == "default" {
                default.get_or_insert(action);
            } else {
                let status = Status::named(name)?;
                cases.retain(|(earlier, _)| *earlier != status);
                cases.push((status, action));
            }
        }
        let default = default.unwrap_or(Action::Bad);
        Some(Self { cases, default })
    }

    pub fn action(&self, status: Status) -> Action {
        let case = self.cases.iter().find(|(named, _)| *named == status);
        case.map_or(self.default, |(_, action)| *action)
    }

    pub fn actions(&self) -> impl Iterator<Item = Action> {
        self.cases.iter().map(|(_, action)| *action).chain([self.default])
    }

    /// Returns this control with each action replaced, or `None` if one cannot be.
    pub fn try_map(&self, change: impl Fn(Action) -> Option<Action>) -> Option<Self> {
        let cases = self.cases.iter().map(|(status, action)| Some((*status, change(*action)?)));
        Some(Self { cases: cases.collect::<Option<_>>()?, default: change(self.default)? })
    }
}

impl fmt::Display for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[")?;
        for (status, action) in &self.cases {
            write!(f, "{}={action} ", status.name())?;
        }
        write!(f, "default={}]", self.default)
    }
}
