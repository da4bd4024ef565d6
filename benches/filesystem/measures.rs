//! Choosing among a part's measures, and taking them.

/// The name that selects it, its heading, and what takes and prints it.
pub type Measure = (&'static str, &'static str, fn());

fn chosen(measures: &[Measure]) -> Vec<Measure> {
    let Ok(names) = std::env::var("PBFS_BENCH_MEASURES") else { return measures.to_vec() };
    let all = measures.iter().map(|measure| measure.0).collect::<Vec<_>>().join(", ");
    let find = |name| measures.iter().copied().find(|measure| measure.0 == name);
    names
        .split(',')
        .map(|name| find(name).unwrap_or_else(|| panic!("the measures are {all}, not {name}")))
        .collect()
}

/// One that fails does not keep the others from being taken.
pub fn take_chosen(measures: &[Measure]) {
    let mut failed = Vec::new();
    for (name, heading, take) in chosen(measures) {
        println!("{name}: {heading}");
        if std::panic::catch_unwind(take).is_err() {
            failed.push(name);
        }
    }
    assert!(failed.is_empty(), "these measures failed: {}", failed.join(", "));
}
