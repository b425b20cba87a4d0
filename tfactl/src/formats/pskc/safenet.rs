//! The XML in which SafeNet, once Aladdin, delivers its counter-based tokens.

use roxmltree::Node;
use tfad_api::admin::{DeviceKind, Parameter, Seed};
use zeroize::Zeroizing;

use super::xml::{Element, Lines};
use crate::formats::{Entry, Options, SecretEncoding, Stated, field};

const TOKEN: [&str; 5] = ["CaseModel", "Model", "ProductionDate", "ProductName", "Applications"];
const APPLICATION: [&str; 2] = ["Seed", "MovingFactor"];

pub fn parse(root: Node<'_, '_>, mut lines: Lines<'_>, options: &Options) -> Vec<Entry> {
    let read = |token| Entry::read(lines.at(token), |entry| device(token, options, entry));
    root.all("Token").map(read).collect()
}

fn device(token: Node<'_, '_>, options: &Options, entry: &mut Entry) -> Result<Seed, String> {
    entry.serial = token.value("serial").filter(|it| !it.is_empty()).map(Into::into);
    let mut applications = token.all("Applications").flat_map(|it| it.all("Application"));
    let (Some(application), None) = (applications.next(), applications.next()) else {
        return Err("the token must have exactly one Application".into());
    };
    let mut unknown = token.other_elements(&TOKEN).chain(application.other_elements(&APPLICATION));
    if let Some(name) = unknown.next() {
        return Err(format!(
            "its {name} is not understood; copy the token into a table for tfactl import csv"
        ));
    }
    let secret = Zeroizing::new(application.text_at(&["Seed"]).unwrap_or_default());
    let secret = SecretEncoding::Hex.decode(&secret)?;
    let mut seed = options.seed(DeviceKind::Hotp, &secret, Stated::default())?;
    seed.assumed.insert(Parameter::Kind);
    // The file names no hash. privacyIDEA and LinOTP go by the secret's length.
    seed.algorithm = options.algorithm.unwrap_or(field::hash_for(&secret));
    seed.next = application.text_at(&["MovingFactor"]).map_or(Ok(0), |it| field::counter(&it))?;
    Ok(seed)
}
