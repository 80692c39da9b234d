-- The mix that ardour-load measures. Arguments: a session folder, tracks, seconds, and plugin URIs.

---@type string, number, number
local folder, track_count, seconds = arg[1], tonumber(arg[2]), tonumber(arg[3])

---@param path string
---@return string
local function read(path)
  local file = io.open(path)
  if not file then return "" end
  local text = file:read("a") or ""
  file:close()
  return text
end

--- The processor time of a process and of all that it has started.
---@param pid string
---@return number seconds
local function processor_time(pid)
  local total = 0
  local threads = io.popen("ls /proc/" .. pid .. "/task 2>/dev/null")
  for thread in threads:lines() do
    local path = "/proc/" .. pid .. "/task/" .. thread
    total = total + (tonumber(read(path .. "/schedstat"):match("%d+")) or 0) / 1e9
    for child in read(path .. "/children"):gmatch("%d+") do
      if read("/proc/" .. child .. "/comm"):find("lv2bridge") then total = total + processor_time(child) end
    end
  end
  threads:close()
  return total
end

AudioEngine:set_backend("JACK", "", "")
local session = create_session(folder, "load", 48000)
local last = ARDOUR.PresentationInfo.max_order
for track in session:new_audio_track(1, 1, nil, track_count, "", last, ARDOUR.TrackMode.Normal, true):iter() do
  for _, uri in ipairs({ table.unpack(arg, 4) }) do
    local plugin = ARDOUR.LuaAPI.new_plugin(session, uri, ARDOUR.PluginType.LV2, "")
    assert(not plugin:isnil() and track:add_processor_by_index(plugin, -1, nil, true) == 0, uri)
  end
end

local pid = read("/proc/self/stat"):match("%d+")
local function now() return ARDOUR.LuaAPI.monotonic_time() / 1e6 end
ARDOUR.LuaAPI.usleep(2e6)
local time_before, start = processor_time(pid), now()
-- Reading the processor time forks, which can cost a cycle.
ARDOUR.LuaAPI.usleep(3e5)
local xruns_before, loads = session:get_xrun_count(), {}
while #loads < 10 * seconds do
  ARDOUR.LuaAPI.usleep(1e5)
  table.insert(loads, AudioEngine:get_dsp_load())
end
local xruns, length = session:get_xrun_count() - xruns_before, now() - start
local cores = (processor_time(pid) - time_before) / length
table.sort(loads)
print(("load %5.1f%%  xruns %3d  processor %5.1f%% of a core"):format(loads[(#loads + 1) // 2], xruns, 100 * cores))
io.stdout:flush()
close_session()
