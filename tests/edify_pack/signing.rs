//! The whole-file signature, judged by openssl.

use crate::support::available;
use crate::support::workshop::{Outcome, Workshop};

/// Makes NAME.key and NAME.cert.
fn make_key(shop: &Workshop, name: &str, hash: &str) {
    let files = format!("-keyout {name}.key -out {name}.cert");
    shop.tool(
        "openssl",
        &format!("req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -{hash} {files}"),
    );
}

fn workshop() -> Option<Workshop> {
    available(&["openssl"]).then(|| Workshop::with_script("ui_print(\"signed\");"))
}

/// Takes the zip apart by recovery's rules, into the files `signed`, `block` and `signature`.
fn take_apart(shop: &Workshop) {
    let zip = shop.read("out.zip");
    let number = |back: usize| {
        usize::from(u16::from_le_bytes([
            zip[zip.len() - back],
            zip[zip.len() - back + 1],
        ]))
    };
    let (start, marker, comment) = (number(6), number(4), number(2));
    assert_eq!((marker, number(comment + 2)), (0xffff, comment));
    assert!(zip[zip.len() - comment - 22..].starts_with(b"PK\x05\x06"));
    shop.write("signed", &zip[..zip.len() - comment - 2]);
    shop.write("block", &zip[zip.len() - start..zip.len() - 6]);
    shop.write("signature", &zip[zip.len() - 6 - 256..zip.len() - 6]);
}

#[test]
fn openssl_accepts_the_signature_with_the_certificates_own_hash() {
    let Some(shop) = workshop() else { return };
    for hash in ["sha256", "sha1"] {
        make_key(&shop, "a", hash);
        shop.pack("p --key a.key --cert a.cert");
        take_apart(&shop);
        let verify = "cms -verify -binary -inform DER -in block -content signed -certfile a.cert -nointern -noverify -out /dev/null";
        shop.tool("openssl", verify);
        // Recovery knows nothing of signed attributes: it checks the bare signature.
        shop.tool(
            "openssl",
            &format!("dgst -{hash} -prverify a.key -signature signature signed"),
        );
        shop.write("signed", &shop.read("signed")[1..]);
        assert_ne!(Outcome::of(&mut shop.command("openssl", verify)).status, 0);
        assert_eq!(
            shop.edify("check out.zip").stdout,
            "out.zip: no errors, no warnings\n"
        );
    }
}

#[test]
fn every_form_of_a_key_gives_the_same_zip_and_stays_out_of_it() {
    let Some(shop) = workshop() else { return };
    make_key(&shop, "a", "sha256");
    shop.pack("p --key a.key --cert a.cert");
    let expected = shop.read("out.zip");
    shop.tool("openssl", "rsa -in a.key -traditional -out old.key");
    shop.tool("openssl", "x509 -in a.cert -outform DER -out a.der");
    let both = String::from_utf8([shop.read("a.key"), shop.read("a.cert")].concat()).unwrap();
    shop.write("both", format!("Notes\n{both}").replace('\n', "\r\n"));
    for files in ["old.key --cert a.der", "both --cert both"] {
        shop.pack(&format!("p --key {files}"));
        assert!(shop.read("out.zip") == expected, "{files}");
    }
    shop.tool(
        "openssl",
        "pkcs8 -topk8 -nocrypt -in a.key -outform DER -out p/a.pk8",
    );
    shop.pack("p --key p/a.pk8 --cert a.cert");
    assert!(shop.read("out.zip") == expected);
}

#[test]
fn keys_that_recovery_would_not_accept_are_refused() {
    let Some(shop) = workshop() else { return };
    make_key(&shop, "a", "sha256");
    make_key(&shop, "b", "sha512");
    for (files, message) in [
        (
            "b.key --cert a.cert",
            "b.key is not the key of the certificate a.cert",
        ),
        (
            "a.cert --cert a.cert",
            "a.cert is not an RSA private key without a password, as PEM or .pk8",
        ),
        (
            "a.key --cert a.key",
            "cannot use the certificate a.key: it is not X.509, as PEM or DER",
        ),
        (
            "b.key --cert b.cert",
            "cannot use the certificate b.cert: recovery loads only certificates made with SHA-256, SHA-1 or MD5",
        ),
    ] {
        shop.edify(&format!("pack p --out out.zip --key {files}"))
            .failed_with(message);
    }
}
