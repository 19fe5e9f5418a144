//! An NKPL script is refused, or runs.

#![no_main]

use tagline_compiler::nkpl::Script;
use tagline_fuzz::{NOWHERE, budget, options, self_contained, sow};

const SEEDS: [&str; 4] = [
    "hop = @sw=1⋅@sw←2 ∪ @sw=2⋅@sw←3\ncheck forward @sw=1⋅(hop⋅δ)⋆ ≡ rangesum @sw 1..3\n",
    "for i ∈ -1..2 do check exists @a (@a=i ∧ ¬(@b≠3)?) ≢ forall b backward @b←i -- comment\n",
    "n = 3 p = (@x←n ; δ)* ∩ (δ ⊕ ε) ∖ ⊥ print p print n graphviz \"p\" p + @y=n",
    "import \"other.nkpl\" check ⊤ ≡ ∅",
];

libfuzzer_sys::fuzz_target!(init: sow("nkpl", SEEDS), |bytes: &[u8]| {
    if let Some(text) = self_contained(bytes)
        && let Ok(script) = Script::parse(NOWHERE, text, &options().limits)
    {
        script.with_drawings().run(&budget()).for_each(drop);
    }
});
