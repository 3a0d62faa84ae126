//! The few functions that the seam alone cannot simulate.

use std::sync::Arc;

use super::{Simulation, logical};
use crate::android::properties;
use crate::builtins::Functions;
use crate::package::{FUNCTIONS_FOLDER, Package};
use crate::session::{Call, Failure, Outcome, Value};
use crate::support::text::shown;

impl Simulation {
    /// The builtins, with the user's answers for vendor functions.
    pub fn functions(self: &Arc<Self>, package: &Package) -> Functions {
        let mut functions = Functions::default();
        let entries = package.entries_under(FUNCTIONS_FOLDER.as_bytes()).iter();
        let packaged = entries.map(|entry| &entry.name[FUNCTIONS_FOLDER.len()..]);
        let answers = self.settings.facts.answers().iter();
        for name in packaged.chain(answers.map(|(name, _)| name.as_bytes())) {
            let simulation = self.clone();
            // A builtin wins over a packaged function of its name, as on the phone.
            let _ = functions.register(&String::from_utf8_lossy(name), move |call| {
                vendor_function(&simulation, call)
            });
        }
        type Body = fn(&Simulation, &mut Call<'_, '_>) -> Outcome;
        let replacements: [(&str, Body); 4] = [
            ("getprop", getprop),
            ("update_dynamic_partitions", logical::update),
            ("map_partition", logical::map),
            ("unmap_partition", logical::unmap),
        ];
        for (name, body) in replacements {
            let simulation = self.clone();
            functions.replace(name, move |call| body(&simulation, call));
        }
        functions
    }
}

/// The builtin would fall back to the installed system's files, which a phone's store rules out.
fn getprop(simulation: &Simulation, call: &mut Call<'_, '_>) -> Outcome {
    let key = call.text(0)?;
    let value = properties::find_in_file(&simulation.properties, &key);
    if value.is_none() {
        let key = shown(key);
        simulation.pretend(format!(
            "that {key} is empty: set it with --prop {key}=VALUE"
        ));
    }
    Ok(Value::Text(value.unwrap_or_default()))
}

fn vendor_function(simulation: &Simulation, call: &mut Call<'_, '_>) -> Outcome {
    for index in 0..call.count() {
        if let Value::Blob(blob) = call.value(index)? {
            call.present(blob)?;
        }
    }
    let name = shown(call.name());
    let answer = simulation
        .settings
        .facts
        .answer(call.name())
        .ok_or_else(|| {
            Failure::new(format!(
                "it is a program in the package, and those are not run on a PC.\n\
             Say what it gives with --answer {name}=VALUE"
            ))
        })?;
    simulation.pretend(format!("that {name} gave \"{}\"", shown(answer)));
    Ok(Value::text(answer))
}
