//! The functions that scripts can call: thin glue from arguments to the rest of the library.

mod block_images;
mod dynamic_partitions;
// Some of it only the PC tool reads.
#[cfg_attr(not(feature = "host"), allow(dead_code))]
pub(crate) mod effects;
mod extraction;
mod files;
mod formatting;
mod language;
mod machine;
mod metadata;
mod mounts;
pub mod numbers;
mod patching;
mod reference;
mod repair;
mod screen;
mod stages;
mod table;
mod vendor;

use std::collections::BTreeMap;

pub(crate) use block_images::failure as block_failure;
#[cfg(feature = "host")]
pub(crate) use dynamic_partitions::op_list_arguments;
pub(crate) use dynamic_partitions::{EMPTY_SUPER_LIMIT, failure as super_failure};
pub use reference::reference_page;
pub use table::{Builtin, Era, Family, Form};
pub(crate) use vendor::check_names;
#[cfg(feature = "host")]
pub(crate) use vendor::needs_real_package;
pub use vendor::packaged_function;

use crate::recovery::Cause;
use crate::script::{Expr, Kind, Problem, Source, SyntaxError, nearest_name};
pub use crate::session::OnFailure;
use crate::session::{Call, Dispatch, Outcome};
use crate::support::text::shown;
use table::{Entry, Table};

macro_rules! families {
    ($($file:ident),*) => {
        const TABLES: &[Table] = &[$($file::FAMILY),*];

        /// Every builtin, by family.
        pub const FAMILIES: &[Family] = &[$(Family {
            title: $file::FAMILY.title,
            builtins: &$file::FAMILY.builtins::<{ $file::FAMILY.entries.len() }>(),
        }),*];
    };
}

families!(
    language,
    screen,
    machine,
    stages,
    extraction,
    files,
    metadata,
    mounts,
    formatting,
    block_images,
    repair,
    dynamic_partitions,
    patching
);

/// A function that a Rust program adds.
type Added = Box<dyn Fn(&mut Call<'_, '_>) -> Outcome>;

/// The builtins, and any functions that a program adds to them.
pub struct Functions {
    builtins: BTreeMap<&'static [u8], &'static Entry>,
    added: BTreeMap<String, Added>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is already a function named {0}")]
pub struct NameTaken(pub String);

impl Default for Functions {
    fn default() -> Self {
        let all = TABLES.iter().flat_map(|table| table.entries);
        let builtins = all
            .map(|entry| (entry.builtin.name.as_bytes(), entry))
            .collect();
        Self {
            builtins,
            added: BTreeMap::new(),
        }
    }
}

impl Functions {
    /// Adds a function. If it fails, the script aborts with its message.
    pub fn register(
        &mut self,
        name: &str,
        function: impl Fn(&mut Call<'_, '_>) -> Outcome + 'static,
    ) -> Result<(), NameTaken> {
        if self.builtin(name.as_bytes()).is_some() || self.added.contains_key(name) {
            return Err(NameTaken(name.to_owned()));
        }
        self.added.insert(name.to_owned(), Box::new(function));
        Ok(())
    }

    /// Gives a name another body. A builtin's keeps its argument counts and its way of failing.
    #[cfg(feature = "host")]
    pub(crate) fn replace(
        &mut self,
        name: &str,
        function: impl Fn(&mut Call<'_, '_>) -> Outcome + 'static,
    ) {
        self.added.insert(name.to_owned(), Box::new(function));
    }

    pub fn builtin(&self, name: &[u8]) -> Option<&'static Builtin> {
        self.entry(name).map(|entry| &entry.builtin)
    }

    pub(crate) fn entry(&self, name: &[u8]) -> Option<&'static Entry> {
        self.builtins.get(name).copied()
    }

    /// Whether a Rust program has given this name a body, in place of a builtin's or not.
    pub(crate) fn is_added(&self, name: &[u8]) -> bool {
        self.added(name).is_some()
    }

    fn added(&self, name: &[u8]) -> Option<&Added> {
        self.added.get(str::from_utf8(name).ok()?)
    }

    /// Fails if `expr` calls a function that neither this set nor the package has.
    pub fn check_name(
        &self,
        source: &Source,
        expr: &Expr,
        is_packaged: &dyn Fn(&[u8]) -> bool,
    ) -> Result<(), SyntaxError> {
        let Kind::Call(_) = expr.kind else {
            return Ok(());
        };
        let name = source.word(expr.span);
        if self.builtin(&name).is_some() || self.added(&name).is_some() || is_packaged(&name) {
            return Ok(());
        }
        let name = shown(name);
        let builtins = self.builtins.values().map(|entry| entry.builtin.name);
        let nearest = nearest_name(&name, builtins.chain(self.added.keys().map(String::as_str)));
        let problem = Problem::UnknownFunction {
            nearest: nearest.map(str::to_owned),
            name,
        };
        Err(SyntaxError::new(source.word_span(expr.span), problem))
    }
}

impl Dispatch for Functions {
    fn run(&self, call: &mut Call<'_, '_>) -> (Outcome, OnFailure) {
        let vendor_failure = OnFailure::Abort(Some(Cause::Vendor));
        let added = self.added(call.name());
        let Some(builtin) = self.builtin(call.name()) else {
            return match added {
                Some(added) => (added(call), vendor_failure),
                None => (vendor::run(call), vendor_failure),
            };
        };
        if let Some(used) = builtin.surplus(call.count()) {
            let name = builtin.name;
            call.session.pipe.print(format!(
                "Warning: {name} ignores its arguments past number {used}."
            ));
        }
        let cause = builtin.on_failure.cause_of_miscount();
        let outcome = match (builtin.count_problem(call.count()), added) {
            (Some(problem), _) => Err(call.halt(problem, cause).into()),
            (None, Some(replacement)) => replacement(call),
            (None, None) => (builtin.run)(call),
        };
        (outcome, builtin.on_failure)
    }
}
