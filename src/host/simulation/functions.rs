//! The few functions that the seam alone cannot simulate.

use std::sync::Arc;

use super::{Simulation, logical};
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
            self.add_vendor_function(&mut functions, name);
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

    /// Adds one that gives the user's answer, and fails without one.
    pub(crate) fn add_vendor_function(self: &Arc<Self>, functions: &mut Functions, name: &[u8]) {
        let simulation = self.clone();
        // A builtin wins over a packaged function of its name, as on the phone.
        let _ = functions.register(&String::from_utf8_lossy(name), move |call| {
            vendor_function(&simulation, call)
        });
    }
}

/// The builtin would fall back to the installed system's files, which a phone's store rules out.
fn getprop(simulation: &Simulation, call: &mut Call<'_, '_>) -> Outcome {
    let key = call.text(0)?;
    let value = simulation.property(&key);
    if value.is_none() {
        simulation.pretend(format!("that {} is empty", shown(key)));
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
            Failure::new("it is a program in the package, and those are not run on a PC")
        })?;
    simulation.pretend(format!("that {name} gave \"{}\"", shown(answer)));
    Ok(Value::text(answer))
}
