//! The grammar of `topology`.

use super::ast::{ExprId, TopologyItem, TopologySource};
use super::parser::Parser;
use crate::error::Result;

impl Parser<'_> {
    pub fn topology(&mut self) -> Result<TopologySource> {
        if !self.accept("{")? {
            return Ok(TopologySource::File(self.text("`{` or a file name in quotes")?, self.block()?));
        }
        let mut items = Vec::new();
        while !self.accept("}")? {
            items.push(self.topology_item()?);
            let _ = self.accept(",")? || self.accept(";")?;
        }
        Ok(TopologySource::Inline(items))
    }

    fn topology_item(&mut self) -> Result<TopologyItem> {
        if self.accept("switch")? {
            let name = self.atom()?;
            let [id, ports] = self.attributes(["id", "ports"])?;
            Ok(TopologyItem::Switch { name, id, ports })
        } else if self.accept("host")? {
            let name = self.name()?;
            let [ip, mac] = self.attributes(["ip", "mac"])?;
            Ok(TopologyItem::Host { name, ip, mac })
        } else if self.accept("link")? {
            let from = self.value()?;
            let is_two_way = self.accept("--")?;
            if !is_two_way && !self.accept("->")? {
                return Err(self.expected("`--` or `->`", &[]));
            }
            Ok(TopologyItem::Link { from, to: self.value()?, is_two_way, block: self.block()? })
        } else {
            let words = ["switch", "host", "link", "ports", "ip", "mac", "id"];
            Err(self.expected("`switch`, `host`, `link` or `}`", &words))
        }
    }

    fn block(&mut self) -> Result<Option<ExprId>> {
        if !self.accept("{")? || self.accept("}")? {
            return Ok(None);
        }
        let block = self.expression()?;
        self.expect("}").map(|()| Some(block))
    }

    /// The values after these words, which may come in any order, each at most once.
    fn attributes<const N: usize>(&mut self, words: [&str; N]) -> Result<[Option<ExprId>; N]> {
        let mut values = [None; N];
        while let Some(index) =
            (0..N).find(|&index| words[index] == self.token.text && values[index].is_none())
        {
            self.advance()?;
            values[index] = Some(self.value()?);
        }
        Ok(values)
    }
}
