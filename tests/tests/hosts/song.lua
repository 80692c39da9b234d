-- Saves a new Ardour session in the folder arg[1]: a step sequencer plays a sampler through a delay.

AudioEngine:set_backend("None (Dummy)", "", "")
local session = create_session(arg[1], "song", 48000)
local master = session:master_out()
master:set_strict_io(false)

local function add(uri)
  local insert = ARDOUR.LuaAPI.new_plugin(session, uri, ARDOUR.PluginType.LV2, "")
  assert(not insert:isnil(), uri)
  assert(master:add_processor_by_index(insert, -1, nil, true) == 0, uri)
  return insert
end

local steps = add("http://gareus.org/oss/lv2/stepseq#s8n8")
local sampler = add("http://lv2plug.in/plugins/eg-sampler"):to_insert():plugin(0)
local delay = add("http://drobilla.net/plugins/mda/Delay")

-- By default the sequencer is empty and the sampler clicks, so an export shows each of these.
local FOLLOW_TRANSPORT, FOURTH_STEP, LEFT_DELAY = 0, 20, 0
assert(ARDOUR.LuaAPI.set_processor_param(steps, FOLLOW_TRANSPORT, 1))
assert(ARDOUR.LuaAPI.set_processor_param(steps, FOURTH_STEP, 100))
assert(ARDOUR.LuaAPI.set_processor_param(delay, LEFT_DELAY, 0.2))
assert(sampler:load_preset(sampler:preset_by_label("Burst")))

-- The sampler loads its file on the worker, and takes it up in a later cycle. Only a saved state
-- tells when that has happened.
local function saved_the_burst()
  session:save_state("", false, false, false, false, false)
  return ARDOUR.LuaAPI.file_test(arg[1] .. "/externals/burst.wav", ARDOUR.LuaAPI.FileTest.Exists)
end
repeat
  ARDOUR.LuaAPI.usleep(100000)
until saved_the_burst()
close_session()
