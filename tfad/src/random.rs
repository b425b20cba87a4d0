//! Random values from the kernel.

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
