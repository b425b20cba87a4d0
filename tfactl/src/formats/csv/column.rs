//! What a column can hold, and the names that headers give it.

use std::str::FromStr;

use clap::ValueEnum;

use crate::formats::field::plain;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Column {
    User,
    Serial,
    Secret,
    Type,
    #[value(alias = "hash")]
    Algorithm,
    Digits,
    Period,
    Counter,
    #[value(skip)]
    PeriodOrCounter,
    Pin,
    Ignore,
}

impl Column {
    /// Finds a column by its name, which must be [`plain`].
    pub fn named(name: &str) -> Option<Self> {
        let encodings = ["hex", "base32"];
        let bare = encodings.iter().find_map(|it| name.strip_suffix(it).or(name.strip_prefix(it)));
        let units = ["inseconds", "seconds", "secs", "sec", "s"];
        let mut timed = units.iter().filter_map(|unit| Self::spelled(name.strip_suffix(unit)?));
        Self::spelled(bare.unwrap_or(name))
            .or_else(|| timed.find(|it| matches!(it, Self::Period | Self::PeriodOrCounter)))
    }

    fn spelled(name: &str) -> Option<Self> {
        Some(match name {
            "upn" | "userprincipalname" | "user" | "username" | "login" | "account" => Self::User,
            "serial" | "serialnumber" | "serialno" | "sn" | "tokenserial" => Self::Serial,
            "secret" | "secretkey" | "seed" | "key" | "otpkey" => Self::Secret,
            "type" | "tokentype" | "kind" | "otptype" | "oathtype" => Self::Type,
            "algorithm" | "algo" | "algorithmsuite" | "otpalgorithm" | "hmacalgorithm" | "hash"
            | "hashlib" | "hashfunction" | "hashalgorithm" | "hashalgo" | "hashtype" => {
                Self::Algorithm
            }
            "digits" | "digit" | "otpdigits" | "codedigits" | "numdigits" | "numberofdigits"
            | "otplen" | "otplength" | "otpsize" | "codelength" | "passcodelength"
            | "responselength" => Self::Digits,
            "period" | "timeperiod" | "otpperiod" | "totpperiod" | "interval" | "timeinterval"
            | "otpinterval" | "step" | "timestep" | "stepsize" | "timestepsize" => Self::Period,
            "counter"
            | "eventcounter"
            | "hotpcounter"
            | "initialcounter"
            | "countervalue"
            | "movingfactor"
            | "initialmovingfactor"
            | "movingfactorseed" => Self::Counter,
            "steporcounter" | "periodorcounter" => Self::PeriodOrCounter,
            "pin" | "otppin" | "tokenpin" => Self::Pin,
            _ => return None,
        })
    }

    /// Finds a column by a name that counts only in a header that lacks a better one.
    pub fn loosely_named(name: &str) -> Option<Self> {
        Some(match name {
            "id" | "tokenid" | "tokenserialnumber" | "serialnum" | "serialnr" => Self::Serial,
            "sharedsecret" | "tokensecret" | "otpsecret" | "totpsecret" | "hotpsecret"
            | "seedvalue" | "tokenseed" | "secretseed" => Self::Secret,
            _ => return None,
        })
    }
}

/// One `--column NAME=MEANING`.
#[derive(Clone, Debug)]
pub struct Mapping {
    /// The column's name in the header, or its number.
    pub(super) name: String,
    pub(super) column: Column,
}

impl Mapping {
    /// The column's index, if it is given by number.
    pub(super) fn number(&self) -> Option<usize> {
        usize::from(self.name.parse::<u8>().ok()?).checked_sub(1)
    }

    /// The column's index, by its number or by its name in `header`.
    pub(super) fn index(&self, header: &[String]) -> Option<usize> {
        let name = plain(&self.name);
        let exact = || header.iter().position(|cell| *cell == self.name);
        let similar = || header.iter().position(|cell| !name.is_empty() && plain(cell) == name);
        self.number().or_else(exact).or_else(similar)
    }
}

impl FromStr for Mapping {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mapping = text.rsplit_once('=').and_then(|(name, meaning)| {
            let column = <Column as ValueEnum>::from_str(meaning.trim(), true).ok()?;
            Some(Self { name: name.trim().into(), column })
        });
        mapping.filter(|it| !it.name.is_empty()).ok_or_else(|| {
            let meanings = Column::value_variants().iter().filter_map(Column::to_possible_value);
            let meanings: Vec<String> = meanings.map(|it| it.get_name().into()).collect();
            format!("give a column's name or number, then =, then one of {}", meanings.join(", "))
        })
    }
}
