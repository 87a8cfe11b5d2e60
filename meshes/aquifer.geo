// A vertical section through two sand aquifers and the clay between them. Lengths in m.
// read_mesh("aquifer.geo", size=2) meshes it finer. To write aquifer.msh: gmsh -2 aquifer.geo
DefineConstant[size = 4];

// The heights of the base, of the two faces of the clay and of the top, at five stations.
heights[] = {0, 0, 0, 0, 0,  22, 27, 21, 18, 24,  36, 38, 35, 29, 35,  60, 60, 60, 60, 60};
For level In {0:3}
  For station In {0:4}
    Point(5 * level + station + 1) = {40 * station, heights[5 * level + station], 0, size};
  EndFor
  For station In {1:4}
    Line(10 * level + station) = {5 * level + station, 5 * level + station + 1};
  EndFor
EndFor
For layer In {1:3}
  Line(50 + layer) = {5 * layer - 4, 5 * layer + 1};
  Line(60 + layer) = {5 * layer, 5 * layer + 5};
  below = 10 * (layer - 1);
  Curve Loop(layer) = {below + 1 : below + 4, 60 + layer, -below - 14 : -below - 11, -50 - layer};
  Plane Surface(layer) = {layer};
EndFor

Physical Surface("lower_sand", 1) = {1};
Physical Surface("clay", 2) = {2};
Physical Surface("upper_sand", 3) = {3};
Physical Curve("river", 4) = {53};
Physical Curve("well", 5) = {61};
Physical Curve("sealed", 6) = {1:4, 31:34, 51, 52, 62, 63};
