#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [source_size, size, rest @ ..] = data else {
        return;
    };
    let (source, patch) = rest.split_at(rest.len().min((*source_size).into()));
    if let Ok(result) = edify::patch::apply(source, patch, (*size).into()) {
        assert_eq!(result.len(), usize::from(*size));
    }
});
