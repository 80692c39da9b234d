-- The mix that ardour-load measures. Arguments: a session folder, the rate, tracks, seconds, and plugin URIs.

---@type string, number, number, number
local folder, rate, track_count, seconds = arg[1], tonumber(arg[2]), tonumber(arg[3]), tonumber(arg[4])

---@param path string
---@return string
local function read(path)
  local file = io.open(path)
  if not file then return "" end
  local text = file:read("a") or ""
  file:close()
  return text
end

--- Notes the processor time, in seconds, of each thread of a process and of the servers that it has started.
---@param pid string
---@param times table<string, number>
---@return table<string, number> times
local function thread_times(pid, times)
  local threads = io.popen("ls /proc/" .. pid .. "/task 2>/dev/null")
  for thread in threads:lines() do
    local path = "/proc/" .. pid .. "/task/" .. thread
    times[thread] = (tonumber(read(path .. "/schedstat"):match("%d+")) or 0) / 1e9
    for child in read(path .. "/children"):gmatch("%d+") do
      if read("/proc/" .. child .. "/comm"):find("lv2bridge") then thread_times(child, times) end
    end
  end
  threads:close()
  return times
end

AudioEngine:set_backend("JACK", "", "")
local session = create_session(folder, "load", rate)
local last = ARDOUR.PresentationInfo.max_order
for track in session:new_audio_track(1, 1, nil, track_count, "", last, ARDOUR.TrackMode.Normal, true):iter() do
  for _, uri in ipairs({ table.unpack(arg, 5) }) do
    local plugin = ARDOUR.LuaAPI.new_plugin(session, uri, ARDOUR.PluginType.LV2, "")
    assert(not plugin:isnil() and track:add_processor_by_index(plugin, -1, nil, true) == 0, uri)
  end
end

local pid = read("/proc/self/stat"):match("%d+")
local function now() return ARDOUR.LuaAPI.monotonic_time() / 1e6 end
ARDOUR.LuaAPI.usleep(2e6)
local times_before, start = thread_times(pid, {}), now()
-- Reading the processor time forks, which can cost a cycle.
ARDOUR.LuaAPI.usleep(3e5)
local xruns_before, loads = session:get_xrun_count(), {}
while #loads < 10 * seconds do
  ARDOUR.LuaAPI.usleep(1e5)
  table.insert(loads, AudioEngine:get_dsp_load())
end
local xruns, length = session:get_xrun_count() - xruns_before, now() - start
-- A thread that has ended meanwhile must not count as time given back.
local cores = 0
for thread, time in pairs(thread_times(pid, {})) do
  cores = cores + math.max(0, time - (times_before[thread] or 0)) / length
end
table.sort(loads)
if loads[#loads] > 0 then
  print(("load %5.1f%%  xruns %3d  processor %5.1f%% of a core"):format(loads[(#loads + 1) // 2], xruns, 100 * cores))
else
  print("load unknown: JACK never ran Ardour")
end
io.stdout:flush()
close_session()
