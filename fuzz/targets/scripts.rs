//! Any bytes, as a script in a folder of its own.
#![no_main]

use libfuzzer_sys::Corpus;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| -> Corpus {
    // A script may name any file, and this one must stay within its folder.
    let is_within_number = |pair: &[u8]| pair[1] != b'/' || pair[0].is_ascii_digit();
    if !bytes.windows(2).all(is_within_number) {
        return Corpus::Reject;
    }
    let folder = tempfile::tempdir().unwrap();
    let beside = [("a.csv", "mag,net\n1,ak\n"), ("a.avt", "x 2 0 1 2 3\ny 1 1 2\n")];
    beside.iter().for_each(|(name, text)| std::fs::write(folder.path().join(name), text).unwrap());
    let file = folder.path().join("script");
    std::fs::write(&file, bytes).unwrap();
    if let Err(error) = eddy_lab::Script::load(&file, &Default::default(), 0) {
        let lines = 1 + bytes.iter().filter(|byte| b"\r\n".contains(byte)).count();
        assert!(error.line.is_none_or(|line| (1..=lines).contains(&line)), "{error}");
    }
    Corpus::Keep
});
