//! The several ways in which builtins read numbers.

fn signed(text: &[u8], radix_of: impl Fn(&str) -> (&str, u32)) -> Option<i128> {
    let text = str::from_utf8(text.trim_ascii()).ok()?;
    let (sign, magnitude) = match text.strip_prefix('-') {
        Some(magnitude) => (-1, magnitude),
        None => (1, text.strip_prefix('+').unwrap_or(text)),
    };
    let hexadecimal = magnitude
        .strip_prefix("0x")
        .or(magnitude.strip_prefix("0X"));
    let (digits, radix) = hexadecimal.map_or_else(|| radix_of(magnitude), |digits| (digits, 16));
    let magnitude = u64::from_str_radix(digits, radix)
        .ok()
        .filter(|_| !digits.starts_with('+'))?;
    Some(sign * i128::from(magnitude))
}

/// Decimal, or hexadecimal after `0x`.
pub fn integer<T: TryFrom<i128>>(text: &[u8]) -> Option<T> {
    signed(text, |digits| (digits, 10))?.try_into().ok()
}

/// As in C, where a leading zero also means octal.
pub fn c_integer<T: TryFrom<i128>>(text: &[u8]) -> Option<T> {
    signed(text, |digits| {
        (digits, if digits.starts_with('0') { 8 } else { 10 })
    })?
    .try_into()
    .ok()
}

/// The longest start of the text that `parse` understands.
fn longest_start<T>(text: &[u8], parse: fn(&[u8]) -> Option<i128>) -> Option<T>
where
    T: TryFrom<i128>,
{
    let text = text.trim_ascii_start();
    let mut lengths = (1..=text.len().min(40)).rev();
    let (length, number) = lengths.find_map(|length| Some((length, parse(&text[..length])?)))?;
    // Before a decimal digit, the start ended only because the number grew too large.
    let is_cut = text.get(length).is_some_and(u8::is_ascii_digit) && length > 15;
    number.try_into().ok().filter(|_| !is_cut)
}

/// [`integer`] as old updaters read it: whatever follows the digits is ignored.
pub(crate) fn leading_integer<T: TryFrom<i128>>(text: &[u8]) -> Option<T> {
    longest_start(text, integer)
}

/// The same for [`c_integer`].
pub(crate) fn leading_c_integer<T: TryFrom<i128>>(text: &[u8]) -> Option<T> {
    longest_start(text, c_integer)
}

/// The number that the text starts with, or 0: for cosmetic values, where old scripts are sloppy.
pub fn leading_number(text: &[u8]) -> f64 {
    const LIMIT: f64 = 1e9;
    let text = text.trim_ascii_start();
    let is_numeric = |byte: &&u8| byte.is_ascii_digit() || b"+-.eE".contains(byte);
    let longest = text.iter().take(40).take_while(is_numeric).count();
    let mut prefixes = (1..=longest)
        .rev()
        .filter_map(|length| str::from_utf8(&text[..length]).ok());
    prefixes
        .find_map(|prefix| prefix.parse::<f64>().ok())
        .map_or(0.0, |number| number.clamp(-LIMIT, LIMIT))
}

#[test]
fn each_style_reads_its_own_spellings() {
    assert_eq!(integer::<i64>(b"010"), Some(10));
    assert_eq!(integer::<i64>(b"-0x10"), Some(-16));
    assert_eq!(integer::<i64>(b"9223372036854775808"), None);
    assert_eq!(integer::<i64>(b"-+1"), None);
    assert_eq!(c_integer::<u32>(b"0755"), Some(0o755));
    assert_eq!(c_integer::<u32>(b"755"), Some(755));
    assert_eq!(c_integer::<u32>(b"0788"), None);
    assert_eq!(leading_c_integer::<u32>(b"0788"), Some(7));
    assert_eq!(leading_integer::<u32>(b" 1e2"), Some(1));
    assert_eq!(leading_integer::<u32>(b"x1"), None);
    assert_eq!(leading_integer::<u64>(&[b'1'; 30]), None);
    assert_eq!(
        [&b"10s"[..], b".5e", b"nan", b"1e999"].map(leading_number),
        [10.0, 0.5, 0.0, 1e9]
    );
}
