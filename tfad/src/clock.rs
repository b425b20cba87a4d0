//! The clocks, behind a trait that tests replace.

use std::time::Duration;

use jiff::Timestamp;
use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

pub trait Clock: Send + Sync {
    fn now(&self) -> Moment;
}

/// A reading of the wall clock and, where there is one, of a clock that cannot be set.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Moment {
    pub wall: Timestamp,
    pub uptime: Option<Uptime>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Uptime {
    pub boot: String,
    pub millis: u64,
}

impl Moment {
    /// How long ago `earlier` was. Within one boot, setting the clock makes no difference.
    /// Across boots the wall clock is all there is, and `None` means that it went backwards.
    pub fn since(&self, earlier: &Self) -> Option<Duration> {
        match (&self.uptime, &earlier.uptime) {
            (Some(now), Some(then)) if now.boot == then.boot => {
                now.millis.checked_sub(then.millis).map(Duration::from_millis)
            }
            _ => self.wall.duration_since(earlier.wall).try_into().ok(),
        }
    }
}

impl From<Timestamp> for Moment {
    fn from(wall: Timestamp) -> Self {
        Self { wall, uptime: None }
    }
}

pub struct SystemClock {
    boot: Option<String>,
}

impl Default for SystemClock {
    fn default() -> Self {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id");
        let boot = boot.ok().map(|id| id.trim().to_owned());
        Self { boot }
    }
}

impl Clock for SystemClock {
    fn now(&self) -> Moment {
        let since_boot = clock_gettime(ClockId::CLOCK_BOOTTIME).ok();
        let uptime = self
            .boot
            .clone()
            .zip(since_boot)
            .map(|(boot, time)| Uptime { boot, millis: millis(time.into()) });
        let wall = Timestamp::now();
        Moment { wall, uptime }
    }
}

pub fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

/// Drops the fraction of a second, which only clutters what people read.
pub fn whole_second(time: Timestamp) -> Timestamp {
    Timestamp::from_second(time.as_second()).unwrap_or(time)
}

/// A duration in words, rounded up, such as `1m 30s`.
pub fn in_words(duration: Duration) -> String {
    let rounded = Duration::from_secs(millis(duration).div_ceil(1000));
    humantime::format_duration(rounded).to_string()
}

/// A clock's offset in words, such as `2h ahead of`.
pub fn offset_in_words(seconds: i64) -> String {
    let side = if seconds < 0 { "behind" } else { "ahead of" };
    format!("{} {side}", in_words(Duration::from_secs(seconds.unsigned_abs())))
}
