//! The signature that a package came with, which no longer holds once its entries move.

use super::archive::Entries;
use crate::host::terminal::remark;

const MANIFEST: &[u8] = b"META-INF/MANIFEST.MF";
/// The certificate that Android's signer adds beside a whole-file signature.
const CERTIFICATE: &[u8] = b"META-INF/com/android/otacert";

/// A file of a JAR signature, such as META-INF/CERT.RSA.
fn is_signature_file(name: &[u8]) -> bool {
    let Some(name) = name
        .strip_prefix(b"META-INF/")
        .map(<[u8]>::to_ascii_uppercase)
    else {
        return false;
    };
    let endings = [".SF", ".RSA", ".DSA", ".EC"];
    !name.contains(&b'/') && endings.iter().any(|end| name.ends_with(end.as_bytes()))
}

/// `had_comment` says whether the zip's comment held a whole-file signature.
pub fn remove(entries: &mut Entries, had_comment: bool, signs_anew: bool) {
    let count = entries.len();
    entries.retain(|name, _| !is_signature_file(name));
    if entries.len() < count {
        entries.remove(MANIFEST);
    }
    entries.remove(CERTIFICATE);
    if had_comment || entries.len() < count {
        remark(match signs_anew {
            true => "note: the old signature is replaced by one of the given key",
            false => {
                "note: the old signature would not hold, so it is removed.\n\
                      If the recovery checks signatures, sign with --key and --cert."
            }
        });
    }
}
