//! Writes the captures in `pcaps/`.

use tagline_testkit::examples;

fn main() -> std::io::Result<()> {
    for (name, bytes) in examples::captures() {
        std::fs::write(examples::folder().join(name), bytes)?;
        println!("pcaps/{name}");
    }
    Ok(())
}
