//! Durations and times, as people type and read them.

use std::time::Duration;

use jiff::civil::{DateTime, Time};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

/// A value parser for durations such as `90s`, `24h` and `3d`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(duration) if duration.as_secs() == 0 => Err("give one second or more".into()),
        Ok(duration) if duration > LONGEST => Err("give less than 100 years".into()),
        Ok(duration) => Ok(duration),
        Err(_) => Err("give a number and a unit, such as 90s, 15m, 24h or 3d".into()),
    }
}

/// A value parser for a time in the past: a duration ago, or a time that is local unless it
/// gives an offset.
pub fn parse_since(text: &str) -> Result<Timestamp, String> {
    since(text, &ZonedDateTime::now()).ok_or_else(|| {
        "give a duration such as 2h, or a time such as today, 14:30, 2026-03-01 or \
         \"2026-03-01 14:30\""
            .into()
    })
}

fn since(text: &str, now: &ZonedDateTime) -> Option<Timestamp> {
    if let Ok(ago) = parse_duration(text.trim_start_matches('-').trim_end_matches(" ago")) {
        return now.timestamp().checked_sub(ago).ok();
    }
    if let Ok(exact) = text.parse() {
        return Some(exact);
    }
    let local = match text {
        "now" => return Some(now.timestamp()),
        "today" => now.date().into(),
        "yesterday" => now.date().yesterday().ok()?.into(),
        _ => match text.parse::<DateTime>() {
            Ok(local) => local,
            // Without the colon, a year would read as an hour and a minute.
            Err(_) if text.contains(':') => now.date().to_datetime(text.parse::<Time>().ok()?),
            Err(_) => return None,
        },
    };
    Some(local.to_zoned_datetime(now.time_zone().clone()).ok()?.timestamp())
}

/// Formats a time as `2026-03-01 14:30:05`, in the host's time zone.
pub fn local(time: Timestamp) -> String {
    let time = time.to_zoned_datetime(TimeZone::system());
    time.strftime("%Y-%m-%d %H:%M:%S").to_string()
}

/// Formats a date as `2026-03-01`, in the host's time zone.
pub fn local_date(time: Timestamp) -> String {
    time.to_zoned_datetime(TimeZone::system()).date().to_string()
}

/// Formats a duration as `1h 30m`.
pub fn span(seconds: u64) -> String {
    humantime::format_duration(Duration::from_secs(seconds)).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_needs_a_unit_and_a_sane_size() {
        assert_eq!(parse_duration("3d"), Ok(Duration::from_secs(259_200)));
        for text in ["", "3", "0s", "-1h", "5ms", "1000years", "soon"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn since_takes_durations_and_local_and_absolute_times() {
        let now: ZonedDateTime = "2026-03-02T12:00:00+02:00[+02:00]".parse().unwrap();
        for (text, expected) in [
            ("2h", "2026-03-02T08:00:00Z"),
            ("2 hours ago", "2026-03-02T08:00:00Z"),
            ("yesterday", "2026-02-28T22:00:00Z"),
            ("09:30", "2026-03-02T07:30:00Z"),
            ("2026-03-01", "2026-02-28T22:00:00Z"),
            ("2026-03-01 14:30", "2026-03-01T12:30:00Z"),
            ("2026-03-01T14:30:00Z", "2026-03-01T14:30:00Z"),
        ] {
            assert_eq!(since(text, &now).unwrap().to_string(), expected, "{text}");
        }
        assert_eq!(since("2026", &now), None);
    }
}
