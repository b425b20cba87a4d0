//! Tries a token's code before the token is handed out, and finds out why one does not fit.

use std::num::NonZeroU32;

use jiff::Timestamp;
use tfad_api::admin::Algorithm;
use tfad_api::limits;

use super::{Fit, MovingFactor, Otp};
use crate::account::codes::plain;

const ALGORITHMS: [Algorithm; 3] =
    [Algorithm::HmacSHA1, Algorithm::HmacSHA256, Algorithm::HmacSHA512];
/// The periods that tokens are sold with.
const PERIODS: [u32; 2] = [30, 60];
/// How far ahead a counter is searched for. Each step adds to the odds of a match by chance.
const SEARCHED_COUNTERS: u64 = 1000;
/// Steps on each side, or counters ahead, that are searched with other parameters.
const SEARCHED_NEARBY: u32 = 10;

/// Why a code does not fit a token.
#[derive(Debug)]
pub enum Misfit {
    Spent,
    /// It would fit this token, which has the same secret.
    Parameters(Box<Otp>),
    /// It would fit if the token's clock were this many seconds ahead.
    Clock(i64),
    /// It is the code of this counter, which lies beyond the window.
    Counter(u64),
    Unknown,
}

impl Otp {
    /// Spends `code` if it fits. The PIN, if there is one, may be left out.
    pub fn try_code(&mut self, code: &str, now: Timestamp) -> Result<(), Misfit> {
        let (has_pin, after_pin) = self.split(code);
        let is_code = |text: &str| u8::try_from(text.len()).is_ok_and(|it| it == self.digits);
        let code = if has_pin && is_code(&after_pin) { after_pin } else { plain(code) };
        let bare = Self { pin: None, ..self.clone() };
        match bare.fit(&code, now) {
            Fit::Good { step } => {
                self.spend(step, now);
                Ok(())
            }
            Fit::Used | Fit::FutureMark { .. } => Err(Misfit::Spent),
            Fit::No => Err(bare.misfit(&code, now)),
        }
    }

    fn misfit(&self, code: &str, now: Timestamp) -> Misfit {
        let fits = |other: &Self| other.fit(code, now) != Fit::No;
        if let Some(other) = self.with_other_parameters(code.len()).find(fits) {
            return Misfit::Parameters(other.into());
        }
        let found = match self.moves_by {
            MovingFactor::Time(_) => self.wrong_clock(code, now).map(Misfit::Clock),
            MovingFactor::Counter => {
                let counters = 0..=self.next.min(SEARCHED_COUNTERS);
                let ahead = self.next..=self.next.saturating_add(SEARCHED_COUNTERS);
                let found = self.steps_with(code, ahead.chain(counters)).next();
                found.map(|it| if it < self.next { Misfit::Spent } else { Misfit::Counter(it) })
            }
        };
        found.unwrap_or(Misfit::Unknown)
    }

    /// This token with every other usual type, period and hash that gives codes of `length`.
    fn with_other_parameters(&self, length: usize) -> impl Iterator<Item = Self> {
        let digits = u8::try_from(length).ok().filter(|it| limits::DIGITS.contains(it));
        let periods = PERIODS.into_iter().filter_map(NonZeroU32::new).map(MovingFactor::Time);
        let factors = periods.chain([MovingFactor::Counter, self.moves_by]);
        let pairs = factors.flat_map(|factor| ALGORITHMS.map(|algorithm| (factor, algorithm)));
        pairs.filter_map(move |(moves_by, algorithm)| {
            let parameters = (moves_by, algorithm, digits?);
            (parameters != (self.moves_by, self.algorithm, self.digits)).then(|| Self {
                moves_by,
                algorithm,
                digits: parameters.2,
                behind: SEARCHED_NEARBY,
                ahead: SEARCHED_NEARBY,
                next: if moves_by == self.moves_by { self.next } else { 0 },
                ..self.clone()
            })
        })
    }
}
