-- Saves a new Ardour session in the folder arg[1], with arg[2] heavy plugins on its master bus.

AudioEngine:set_backend("None (Dummy)", "", "")
local session = create_session(arg[1], "song", 48000)

-- With several tracks to share out, any of Ardour's threads may come to run the master bus.
session:new_audio_track(2, 2, nil, 4, "", ARDOUR.PresentationInfo.max_order, ARDOUR.TrackMode.Normal, true)
for _ = 1, tonumber(arg[2]) do
  local insert = ARDOUR.LuaAPI.new_plugin(session, "urn:lv2bridge:fixture:heavy", ARDOUR.PluginType.LV2, "")
  assert(session:master_out():add_processor_by_index(insert, -1, nil, true) == 0)
end
session:save_state("", false, false, false, false, false)
close_session()
