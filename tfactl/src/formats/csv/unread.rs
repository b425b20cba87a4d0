//! The columns of a table that have no known meaning.

use tfad_api::admin::Seed;

use super::column::Column;
use super::layout::Layout;
use super::table::Row;
use crate::formats::doubt::Setting;
use crate::formats::field::holds_key;

pub struct Unread(Vec<Stranger>);

struct Stranger {
    index: usize,
    /// The name in the header. It is empty if there is none, or if it could be a secret.
    name: String,
    /// The setting that every cell of the column looks like.
    by_values: Option<Setting>,
}

impl Unread {
    pub fn of(layout: &Layout, rows: &[Row]) -> Self {
        let stranger = |index: usize| {
            let name = layout.header().get(index).filter(|name| !holds_key(name));
            let name = name.cloned().unwrap_or_default();
            let cells = rows.iter().map(|row| row.cell(index)).filter(|cell| !cell.is_empty());
            let mut looks = cells.map(Setting::by_value);
            let first = looks.next();
            let by_values = first.flatten().filter(|&first| looks.all(|it| it == Some(first)));
            (first.is_some() || !name.is_empty()).then_some(Stranger { index, name, by_values })
        };
        let unknown = (0..layout.columns.len()).filter(|&index| layout.columns[index].is_none());
        Self(unknown.filter_map(stranger).collect())
    }

    pub fn note(&self) -> Option<String> {
        let labels: Vec<String> = self.0.iter().map(Stranger::label).collect();
        (!labels.is_empty()).then(|| format!("columns not read: {}", labels.join(", ")))
    }

    /// Refuses `seed` if an unread cell of its row may say that a setting is wrong.
    pub fn check(&self, row: &Row, layout: &Layout, seed: &Seed) -> Result<(), String> {
        for stranger in &self.0 {
            let cell = row.cell(stranger.index);
            // A flag answers a doubt that only a name raised, but not a plain value.
            let by_name = Setting::by_name(&stranger.name, cell).filter(|it| it.is_open(seed));
            let is_in_doubt = |setting: &Setting| {
                let is_stated = layout.cell(row, column(*setting)).is_some();
                !cell.is_empty() && !is_stated && setting.differs(cell, seed)
            };
            if let Some(setting) = by_name.into_iter().chain(stranger.by_values).find(is_in_doubt) {
                let (label, number) = (stranger.label(), stranger.index + 1);
                return Err(format!(
                    "column {label} is not read, but looks like the {setting}; \
                     pass --column {number}={setting} or --column {number}=ignore"
                ));
            }
        }
        Ok(())
    }
}

impl Stranger {
    fn label(&self) -> String {
        match self.name.as_str() {
            "" => (self.index + 1).to_string(),
            name => format!("{name:?}"),
        }
    }
}

fn column(setting: Setting) -> Column {
    match setting {
        Setting::Type => Column::Type,
        Setting::Algorithm => Column::Algorithm,
        Setting::Digits => Column::Digits,
        Setting::Period => Column::Period,
        Setting::Counter => Column::Counter,
    }
}
