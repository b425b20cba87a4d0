//! Readers for values that TOML has no type for.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use serde::de::value::{SeqAccessDeserializer, StrDeserializer};
use serde::de::{Deserialize, Deserializer, Error, SeqAccess, Visitor};

const DAY: u64 = 24 * 60 * 60;

fn duration<'de, D>(input: D, allowed: RangeInclusive<Duration>) -> Result<Duration, D::Error>
where
    D: Deserializer<'de>,
{
    let example = "write a duration with its unit, in quotes, such as \"30s\", \"15m\" or \"8h\"";
    let text = String::deserialize(input).map_err(|_| Error::custom(example))?;
    let duration = humantime::parse_duration(text.trim())
        .map_err(|_| Error::custom(format!("{text:?} is not a duration; {example}")))?;
    if !allowed.contains(&duration) {
        let [least, most] =
            [allowed.start(), allowed.end()].map(|end| humantime::format_duration(*end));
        return Err(Error::custom(format!("{text:?} is not between {least} and {most}")));
    }
    Ok(duration)
}

fn whole_seconds<'de, D: Deserializer<'de>>(input: D, most: u64) -> Result<Duration, D::Error> {
    let duration = duration(input, Duration::from_secs(1)..=Duration::from_secs(most))?;
    if duration.subsec_nanos() != 0 {
        return Err(Error::custom("this duration must be whole seconds"));
    }
    Ok(duration)
}

pub fn wait<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    whole_seconds(input, 90 * DAY)
}

pub fn some_wait<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Duration>, D::Error> {
    wait(input).map(Some)
}

pub fn period<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    whole_seconds(input, 600)
}

pub fn timeout<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    duration(input, Duration::from_millis(1)..=Duration::from_secs(120))
}

pub fn between<'de, D, T, const LEAST: i64, const MOST: i64>(input: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: TryFrom<i64, Error: Display>,
{
    match i64::deserialize(input)? {
        number if (LEAST..=MOST).contains(&number) => T::try_from(number).map_err(Error::custom),
        number => Err(Error::custom(format!("{number} is not between {LEAST} and {MOST}"))),
    }
}

/// Reads a path, which must be absolute: an admin cannot rely on the daemon's working directory.
pub fn some_path<'de, D: Deserializer<'de>>(input: D) -> Result<Option<PathBuf>, D::Error> {
    match PathBuf::deserialize(input)? {
        path if path.is_absolute() => Ok(Some(path)),
        path => Err(Error::custom(format!("{path:?} is not an absolute path"))),
    }
}

pub fn some_socket_address<'de, D>(input: D) -> Result<Option<SocketAddr>, D::Error>
where
    D: Deserializer<'de>,
{
    let example =
        "write an address and a port, in quotes, such as \"0.0.0.0:7443\" or \"[::]:7443\"";
    let address = String::deserialize(input).ok().and_then(|text| text.parse().ok());
    address.map(Some).ok_or_else(|| Error::custom(example))
}

/// A list, or one entry without the brackets. An empty list, which could never hold, is an error.
pub fn entries<'de, D, T>(input: D) -> Result<Vec<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    struct Entries<T>(PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for Entries<T> {
        type Value = Vec<T>;

        fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
            formatter.write_str("a list of strings")
        }

        fn visit_str<E: Error>(self, text: &str) -> Result<Vec<T>, E> {
            Ok(vec![T::deserialize(StrDeserializer::new(text))?])
        }

        fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Vec<T>, A::Error> {
            match Vec::deserialize(SeqAccessDeserializer::new(list))? {
                entries if entries.is_empty() => Err(Error::custom("an empty list never holds")),
                entries => Ok(entries),
            }
        }
    }

    input.deserialize_any(Entries(PhantomData))
}
