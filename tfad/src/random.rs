//! Random values from the kernel.

use std::time::Duration;

use data_encoding::HEXLOWER;
use zeroize::Zeroizing;

#[derive(Debug, thiserror::Error)]
#[error("the kernel gives no random numbers: {0}")]
pub struct Error(getrandom::Error);

pub fn bytes(count: usize) -> Result<Zeroizing<Vec<u8>>, Error> {
    let mut bytes = Zeroizing::new(vec![0; count]);
    getrandom::fill(&mut bytes).map_err(Error)?;
    Ok(bytes)
}

/// A random token of 128 bits, in hex.
pub fn token() -> Result<String, Error> {
    Ok(HEXLOWER.encode(&bytes(16)?))
}

pub fn digits(count: usize) -> Result<String, Error> {
    let mut digits = String::with_capacity(count);
    while digits.len() < count {
        let bytes = bytes(count - digits.len())?;
        // Keeping 250 to 255 would favour the low digits.
        let fair = bytes.iter().filter(|&&byte| byte < 250);
        digits.extend(fair.map(|byte| char::from(b'0' + byte % 10)));
    }
    Ok(digits)
}

/// A random span from half of `span` to all of it, so that hosts do not act in step.
pub fn jitter(span: Duration) -> Duration {
    let share = f64::from(getrandom::u32().unwrap_or(u32::MAX)) / f64::from(u32::MAX);
    span.mul_f64(0.5 + share / 2.0)
}
