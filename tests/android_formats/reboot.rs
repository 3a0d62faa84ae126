//! Rebooting, against a mock property service in the test's own folder.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::{fs, thread};

use edify::android::properties::reboot;
use nix::errno::Errno;

use crate::fixture::Phone;
use crate::properties::trie;

const SOCKET: &str = "property_service";

fn modern_phone() -> Phone {
    let phone = Phone::new();
    phone.put(
        "/dev/__properties__",
        trie(&[("ro.property_service.version", "2")]),
    );
    phone
}

/// Accepts one request of `length` bytes. The connection stays open while the result lives.
fn serve(
    phone: &Phone,
    socket: &str,
    length: usize,
    reply: &'static [u8],
) -> thread::JoinHandle<(Vec<u8>, UnixStream)> {
    fs::create_dir_all(phone.path("/dev/socket")).unwrap();
    let listener = UnixListener::bind(phone.path("/dev/socket").join(socket)).unwrap();
    thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        let mut request = vec![0; length];
        stream.read_exact(&mut request).unwrap();
        stream.write_all(reply).unwrap();
        (request, stream)
    })
}

fn counted(value: &str) -> Vec<u8> {
    let length = [value.len() as u8, 0, 0, 0];
    [
        b"\x01\0\x02\0\x0c\0\0\0sys.powerctl",
        &length[..],
        value.as_bytes(),
    ]
    .concat()
}

fn assert_init_was_given_time(phone: &Phone, target: &str) {
    assert_eq!(
        *phone.events.lock().unwrap(),
        ["sleep 10s", &format!("reboot {target}")]
    );
}

#[test]
fn the_old_protocol_sends_fixed_fields_and_does_not_wait_for_ever() {
    let phone = Phone::new();
    let service = serve(&phone, SOCKET, 128, b"");
    reboot(&phone, b"recovery").unwrap();
    assert_init_was_given_time(&phone, "recovery");
    let expected = format!(
        "\x01\0\0\0{:\0<32}{:\0<92}",
        "sys.powerctl", "reboot,recovery"
    );
    assert_eq!(service.join().unwrap().0, expected.as_bytes());
}

#[test]
fn the_new_protocol_keeps_a_quiescent_boot_dark() {
    for (socket, quiescent, target, value) in [
        (SOCKET, "0", "", "reboot,"),
        (SOCKET, "1", "recovery", "reboot,recovery,quiescent"),
        (SOCKET, "true", "", "reboot,,quiescent"),
        (SOCKET, "1", "bootloader", "reboot,bootloader"),
        (
            "property_service_for_system",
            "1",
            "fastboot",
            "reboot,fastboot",
        ),
    ] {
        let phone = modern_phone();
        phone.put("/prop.default", format!("ro.boot.quiescent={quiescent}"));
        let service = serve(&phone, socket, counted(value).len(), &[0; 4]);
        reboot(&phone, target.as_bytes()).unwrap();
        assert_init_was_given_time(&phone, target);
        assert_eq!(service.join().unwrap().0, counted(value));
    }
}

#[test]
fn a_failure_gives_both_reasons() {
    let long = "x".repeat(85);
    for (reply, target, problem) in [
        (None, "", "No such file or directory"),
        (Some(b"\x18\0\0\0"), "", "refused with code 0x18"),
        (Some(b"\0\0\0\0"), "", "no reboot within 10 s"),
        (None, &long, "the request has 92 bytes, and the most is 91"),
    ] {
        let mut phone = modern_phone();
        phone.refusal = Some(Errno::EPERM);
        let _service = reply.map(|reply| serve(&phone, SOCKET, counted("reboot,").len(), reply));
        assert_eq!(
            reboot(&phone, target.as_bytes()).unwrap_err().to_string(),
            format!("cannot reboot: Operation not permitted\nproperty service: {problem}")
        );
    }
}

#[test]
fn without_a_service_the_system_call_follows_at_once() {
    let phone = Phone::new();
    let error = reboot(&phone, b"a\0b").unwrap_err().to_string();
    assert_eq!(
        error,
        r#"cannot reboot to "a\u{0}b": the name holds a NUL byte"#
    );
    reboot(&phone, b"recovery").unwrap();
    assert_eq!(*phone.events.lock().unwrap(), ["reboot recovery"]);
}
