-- Wireshark dissector for the Multicast Routing Headers of mrh-nos.
-- docs/reference/wire-formats.md gives the formats and the filter fields.
--
--   wireshark -X lua_script:mrh.lua capture.pcap
--
-- Wireshark's own IPv6 code calls this for our routing types, and then hands the
-- inner datagram to the IPv4 or IPv6 dissector.

local mrh = Proto("mrh", "Multicast Routing Header")

local f = {}
local function field(kind, name, label)
	f[name] = ProtoField[kind]("mrh." .. name, label)
end

field("string", "scheme", "Scheme")
field("bytes", "header", "Whole header")
field("uint16", "sl", "SL")
field("bool", "deliver", "Deliver")
field("uint8", "version", "Version")
field("uint8", "flags", "Flags")
field("uint16", "se", "SE")
field("uint16", "index", "Egress index")
field("uint16", "start", "First bit")
field("uint8", "size", "Bitstring size")
field("bytes", "bitstring", "Bitstring")
field("uint8", "b", "B (bitstring)")
field("uint8", "bi", "B-I")
field("uint8", "p", "P (all leaves)")
field("uint8", "l", "L (leaf)")
field("uint8", "count", "Number of links")
field("uint16", "pointer", "S-Branches+")
field("uint16", "link", "Link")
field("uint16", "later_link", "Link of a later node")
field("uint8", "segments_left", "Segments Left")
field("uint8", "subtype", "Sub-type")
field("uint8", "tlv.type", "Type")
field("uint16", "tlv.length", "Length")
field("uint16", "total_len", "TotalLen")
field("bytes", "unit", "RecursiveUnit")
field("bytes", "rest", "Rest (needs the link table)")
mrh.fields = f

local malformed = ProtoExpert.new("mrh.malformed", "Malformed header", expert.group.MALFORMED, expert.severity.ERROR)
mrh.experts = { malformed }

-- A fault in the packet is raised as a table, to tell it from one in this file.
local function check(ok, format, ...)
	if not ok then
		error({ reason = string.format(format, ...) })
	end
end

-- A Reader takes fields from a header. pos and limit are in bits.
local Reader = {}
Reader.__index = Reader

local function reader(tvb, pos, limit)
	return setmetatable({ tvb = tvb, pos = pos, limit = limit or tvb:len() * 8 }, Reader)
end

-- skip passes over a field, and returns the bytes that hold it.
function Reader:skip(width)
	check(self.pos + width <= self.limit, "a field runs past the end")
	local first = math.floor(self.pos / 8)
	self.pos = self.pos + width
	return self.tvb(first, math.ceil(self.pos / 8) - first)
end

function Reader:read(width)
	local shift = self.pos % 8
	local range = self:skip(width)
	return range:bitfield(shift, width), range
end

-- show reads a number into the tree.
function Reader:show(tree, name, width)
	local value, range = self:read(width)
	return value, tree:add(f[name], range, value)
end

-- bitstring reads size bytes, and returns the number and byte of each bit that is set.
function Reader:bitstring(tree, size, first)
	local ones = {}
	if size > 0 then
		local range = self:skip(8 * size)
		tree:add(f.bitstring, range)
		for bit = 0, 8 * size - 1 do
			local byte = range(math.floor(bit / 8), 1)
			if byte:bitfield(bit % 8, 1) == 1 then
				ones[#ones + 1] = { number = first + bit, range = byte }
			end
		end
	end
	return ones
end

-- follow returns a reader at a pointer, which must lead past all that was read.
function Reader:follow(pointer)
	local pos = (self.tvb:len() - pointer) * 8
	check(pos >= self.pos, "pointer %d does not descend", pointer)
	return reader(self.tvb, pos)
end

local function is_leaf(tree, sl)
	tree:add(f.deliver, sl == 0):set_generated()
	return sl == 0
end

local function flexbits_item(r, tree)
	if r:read(1) == 0 then
		local index, range = r:read(15)
		return index == 0 and {} or { { number = index, range = range } }
	end
	local start = r:show(tree, "start", 15)
	return r:bitstring(tree, (r:show(tree, "size", 8)), start)
end

local function flexbits(r, tree)
	local version = r:show(tree, "version", 4)
	check(version == 1, "version %d is not supported", version)
	r:show(tree, "flags", 4)
	local sl = r:show(tree, "sl", 10)
	local se = r:show(tree, "se", 10)
	r:skip(12)
	if is_leaf(tree, sl) then
		return
	end
	check(se <= sl, "SE %d is above SL %d", se, sl)
	r = r:follow(sl)
	r.limit = r.pos + 8 * se
	local last = 0
	while r.pos < r.limit do
		for _, one in ipairs(flexbits_item(r, tree)) do
			check(one.number > last and one.number < 32768, "index %d is out of order or range", one.number)
			tree:add(f.index, one.range, one.number)
			last = one.number
		end
	end
	check(last > 0, "the sub-tree names no egress")
end

-- linkno_ref reads where a transit entry leads, or nil if it holds zeros.
local function linkno_ref(r, tree, b, count_width)
	local ref = { b = b, count = 0, tree = tree }
	if b == 1 then
		ref.pointer = r:show(tree, "pointer", count_width + 6)
	else
		ref.count = r:show(tree, "count", count_width)
		ref.pointer = r:show(tree, "pointer", 6)
	end
	return b + ref.count + ref.pointer > 0 and ref or nil
end

local function linkno_list(r, tree, count, link_field)
	local refs, named = {}, {}
	for _ = 1, count do
		local leaf = r:read(1) == 1
		local b = leaf and 0 or r:read(1)
		local link, item = r:show(tree, link_field, leaf and 5 or 4)
		check(not named[link], "link %d is named twice", link)
		named[link] = true
		if leaf then
			item:append_text(" (leaf)")
			r:skip(2)
		else
			item:add(f.b, b)
			refs[#refs + 1] = linkno_ref(r, item, b, 4)
		end
	end
	return refs, count
end

local function linkno_bits(r, tree, link_field)
	local refs = {}
	local all_leaves = r:show(tree, "p", 1) == 1
	local ones = r:bitstring(tree, (r:show(tree, "size", 7)), 1)
	for _, one in ipairs(ones) do
		local item = tree:add(f[link_field], one.range, one.number)
		if all_leaves or r:show(item, "l", 1) == 1 then
			item:append_text(" (leaf)")
		else
			refs[#refs + 1] = linkno_ref(r, item, (r:show(item, "b", 1)), 3)
		end
	end
	return refs, #ones
end

-- linkno_block shows a block under the entry that leads to it. A shared block is
-- shown once: there can be very many paths to it.
local function linkno_block(from, ref, link_field, shown)
	local r, key = from:follow(ref.pointer), ref.pointer .. " " .. ref.b .. " " .. ref.count
	if shown[key] then
		ref.tree:append_text(" (shares the block at " .. ref.pointer .. ")")
		return
	end
	shown[key] = true
	local refs, links
	if ref.b == 1 then
		refs, links = linkno_bits(r, ref.tree, link_field)
	else
		refs, links = linkno_list(r, ref.tree, ref.count, link_field)
	end
	check(links > 0, "the block at %d names no link", ref.pointer)
	for _, later in ipairs(refs) do
		linkno_block(r, later, "later_link", shown)
	end
end

local function linkno(r, tree)
	local root = { tree = tree }
	root.pointer = r:show(tree, "sl", 8)
	root.b = r:show(tree, "b", 1)
	r:skip(3)
	root.count = r:show(tree, "count", 4)
	if not is_leaf(tree, root.pointer) then
		linkno_block(r, root, "link", {})
	end
end

local function adaptive_start(r, tree, simple)
	if simple then
		return (r:show(tree, "start", 10))
	end
	local id = r:show(tree, "bi", 2)
	check(id <= 1, "B-I %d is reserved", id)
	return id == 1 and 1 or r:show(tree, "start", 8)
end

-- Only the link table says which links have a P-Branch, so this stops at the first that may.
local function adaptive(r, tree, simple)
	local sl = r:show(tree, "sl", 8)
	if is_leaf(tree, sl) then
		return
	end
	r = r:follow(sl)
	if r:show(tree, "b", 1) == 0 then
		check(r:show(tree, "count", 3) > 0, "the block names no link")
		r:show(tree, "link", 5)
	else
		local start = adaptive_start(r, tree, simple)
		local ones = r:bitstring(tree, (r:show(tree, "size", 5)), start)
		check(#ones > 0, "the block names no link")
		for _, one in ipairs(ones) do
			tree:add(f.link, one.range, one.number)
		end
	end
	if r.pos < r.limit then
		tree:add(f.rest, r:skip(r.limit - r.pos))
	end
end

local function adaptive_simple(r, tree)
	adaptive(r, tree, true)
end

-- Only the link table says how long a BitString is, so the unit stays whole.
local function rbs(r, tree)
	check(r:show(tree, "segments_left", 8) == 0, "Segments Left is not 0")
	check(r:show(tree, "subtype", 8) == 1, "the sub-type is not RBS")
	r:skip(24)
	while r.pos + 32 <= r.limit do
		local kind, tlv = r:show(tree, "tlv.type", 8)
		local length = r:show(tlv, "tlv.length", 16)
		r:skip(8)
		check(r.pos + 8 * length <= r.limit, "a TLV's Length %d runs past the end", length)
		if kind == 1 then
			r.limit = r.pos + 8 * length
			local total = r:show(tlv, "total_len", 16)
			check(total > 0, "the RecursiveUnit is empty")
			tlv:add(f.unit, r:skip(total))
			return
		end
		r.pos = r.pos + 8 * length
	end
	check(false, "the header has no RBS TLV")
end

local schemes = {
	{ name = "flexbits", pref = "flexbits_type", default = 8, dissect = flexbits },
	{ name = "linkno", pref = "linkno_type", default = 7, dissect = linkno },
	{ name = "adaptive", pref = "adaptive_type", default = 253, dissect = adaptive },
	{ name = "adaptive-simple", pref = "adaptive_simple_type", default = 9, dissect = adaptive_simple },
	{ name = "rbs", pref = "rbs_type", default = 254, dissect = rbs },
}
for _, s in ipairs(schemes) do
	mrh.prefs[s.pref] = Pref.uint("Routing type of " .. s.name, s.default, "From 1 to 255, or 0 to leave the scheme undissected")
end

local by_type = {}
local routing_header = Field.new("ipv6.routing")

function mrh.dissector(data, _, root)
	-- data starts after the fourth byte, which the schemes need too.
	local headers = { routing_header() }
	local header = headers[#headers]
	if not header or data:len() < data:reported_len() then
		return 0
	end
	local tvb = header.range:tvb()
	local scheme = by_type[tvb(2, 1):uint()]
	local tree = root:add(mrh, tvb()):append_text(", " .. scheme.name)
	tree:add(f.scheme, tvb(2, 1), scheme.name)
	tree:add(f.header, tvb())
	local ok, fault = pcall(scheme.dissect, reader(tvb, 24), tree)
	if not ok and type(fault) ~= "table" then
		error(fault)
	elseif not ok then
		tree:add_proto_expert_info(malformed, "Malformed header: " .. fault.reason)
	end
	return data:len()
end

local routing_types = DissectorTable.get("ipv6.routing.type")

local function register()
	for routing_type in pairs(by_type) do
		routing_types:remove(routing_type, mrh)
	end
	by_type = {}
	for _, s in ipairs(schemes) do
		local routing_type = mrh.prefs[s.pref]
		if routing_type >= 1 and routing_type <= 255 then
			by_type[routing_type] = s
			routing_types:add(routing_type, mrh)
		end
	end
end

mrh.prefs_changed = register
register()
