//! What kind of program an update-binary is.

use std::fmt;

/// Far above any real updater. Recovery unpacks it into memory.
pub const MAX_SIZE: usize = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Arch {
    #[value(name = "x86_64")]
    X86_64,
    #[value(alias = "arm64")]
    Aarch64,
    #[value(alias = "arm")]
    Armv7,
}

impl Arch {
    pub fn with_machine(machine: u64) -> Option<Self> {
        let mut all = <Self as clap::ValueEnum>::value_variants().iter().copied();
        all.find(|arch| arch.machine() == machine)
    }

    /// Its number in ELF headers.
    fn machine(self) -> u64 {
        match self {
            Self::X86_64 => 62,
            Self::Aarch64 => 183,
            Self::Armv7 => 40,
        }
    }
}

impl fmt::Display for Arch {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&machine_name(self.machine()))
    }
}

pub fn machine_name(machine: u64) -> String {
    match machine {
        3 => "x86".into(),
        40 => "armv7".into(),
        62 => "x86_64".into(),
        183 => "aarch64".into(),
        other => format!("ELF machine {other}"),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    /// It starts with `#!`.
    Script,
    Elf {
        machine: u64,
        is_static: bool,
    },
    /// Anything that a kernel would not run, such as an ELF file that is cut short.
    Unusable,
}

impl Program {
    pub fn identify(bytes: &[u8]) -> Self {
        if bytes.starts_with(b"#!") {
            return Self::Script;
        }
        identify_elf(bytes).unwrap_or(Self::Unusable)
    }

    pub fn is_for_64_bits(self) -> bool {
        let wide = [Arch::X86_64, Arch::Aarch64].map(Arch::machine);
        matches!(self, Self::Elf { machine, .. } if wide.contains(&machine))
    }

    /// Why it may not start in a recovery, worded to follow its name.
    pub fn problem(self, arch: Option<Arch>) -> Option<String> {
        let (machine, is_static) = match self {
            Self::Script => return None,
            Self::Unusable => return Some("is not a program, or is cut short".into()),
            Self::Elf { machine, is_static } => (machine, is_static),
        };
        let dynamic = "is not static: it is dynamic, and needs libraries that recovery may lack";
        let other_arch = arch.filter(|arch| arch.machine() != machine);
        let problems = [
            (!is_static).then(|| dynamic.to_owned()),
            other_arch.map(|arch| format!("is for {}, not {arch}", machine_name(machine))),
        ];
        let problems = problems.into_iter().flatten();
        problems.reduce(|first, second| format!("{first}; it {second}"))
    }
}

fn part(bytes: &[u8], start: u64, length: u64) -> Option<&[u8]> {
    let rest = bytes.get(usize::try_from(start).ok()?..)?;
    rest.get(..usize::try_from(length).ok()?)
}

/// Android is little-endian on every CPU.
fn number(bytes: &[u8], start: u64, width: u64) -> Option<u64> {
    let digits = part(bytes, start, width)?.iter().rev();
    Some(digits.fold(0, |sum, &digit| sum << 8 | u64::from(digit)))
}

fn identify_elf(file: &[u8]) -> Option<Program> {
    const LOAD: u64 = 1;
    const DYNAMIC: u64 = 2;
    const INTERPRETER: u64 = 3;
    const NEEDED_LIBRARY: u64 = 1;
    // Both classes have the fields that matter here in one order, at a word's width.
    let word = match file.strip_prefix(b"\x7fELF")? {
        [1, 1, ..] => 4,
        [2, 1, ..] => 8,
        _ => return None,
    };
    let table = number(file, 24 + word, word)?;
    let (stride, count) = (
        number(file, 30 + 3 * word, 2)?,
        number(file, 32 + 3 * word, 2)?,
    );
    let (mut is_loadable, mut is_static) = (false, true);
    for index in 0..count {
        let header = part(file, table.checked_add(index * stride)?, stride)?;
        let contents = || {
            part(
                file,
                number(header, word, word)?,
                number(header, 4 * word, word)?,
            )
        };
        match number(header, 0, 4)? {
            LOAD => is_loadable = contents().map(|_| true)?,
            INTERPRETER => is_static = false,
            // A static position-independent program has this segment too, but needs no library.
            DYNAMIC => {
                let mut entries = contents()?.chunks(2 * word as usize);
                is_static &= !entries.any(|entry| number(entry, 0, word) == Some(NEEDED_LIBRARY));
            }
            _ => {}
        }
    }
    let machine = number(file, 18, 2)?;
    is_loadable.then_some(Program::Elf { machine, is_static })
}
